package caddysaml

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/crewjam/saml/xmlenc"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// What each IdP sends here follows its documentation and the steps of its guide. None of it was captured.

const (
	soapClaims   = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/"
	entraClaims  = "http://schemas.microsoft.com/identity/claims/"
	entraGroups  = "http://schemas.microsoft.com/ws/2008/06/identity/claims/groups"
	entraAdmins  = "11111111-1111-1111-1111-111111111111"
	entraUsers   = "22222222-2222-2222-2222-222222222222"
	entraAdaID   = "33333333-3333-3333-3333-333333333333"
	guideAddress = "ada@example.com"
)

var (
	guideConnections = regexp.MustCompile(`(?sm)^\t\tconnection .*^\t\t}$`)
	guideSite        = regexp.MustCompile(`(?s)example\.com \{\n(\tsaml\s.*?)\treverse_proxy`)
	guideMetadata    = regexp.MustCompile(`idp_metadata .*`)
	guideGroups      = regexp.MustCompile(`(?s)groups \{.*?}`)
)

// guide is a page of docs/idp, and its Caddyfile in the rig's terms.
type guide struct {
	config
	text string
}

func readGuide(t *testing.T, name string) guide {
	text := readDocs(t)["docs/idp/"+name+".md"]
	return guide{config: configOfCaddyfile(t, guide{text: text}.fence(t, "{")), text: text}
}

func configOfCaddyfile(t *testing.T, caddyfile string) config {
	connections := guideConnections.FindString(caddyfile)
	site := guideSite.FindStringSubmatch(caddyfile)
	if connections == "" || site == nil {
		t.Fatalf("no connection or no site in:\n%s", caddyfile)
	}
	return config{
		global: strings.TrimSpace(guideMetadata.ReplaceAllString(connections, "idp_metadata IDP")),
		site:   site[1],
	}
}

// fence returns the code block that begins with start.
func (g guide) fence(t *testing.T, start string) string {
	for _, fence := range fencePattern.FindAllStringSubmatch(g.text, -1) {
		if strings.HasPrefix(fence[2], start) {
			return fence[2]
		}
	}
	t.Fatalf("the guide has no code block that begins with %q", start)
	return ""
}

// adding returns the configuration with more options in the connection.
func (g guide) adding(options string) config {
	g.global = strings.Replace(g.global, "idp_metadata IDP", "idp_metadata IDP\n"+options, 1)
	return g.config
}

// sends makes a response for one user, with attributes given as names and values in turn.
func sends(format, user string, attributes ...string) edit {
	return func(response *testidp.Response) {
		response.NameID = testidp.NameID{Value: user, Format: format}
		for i := 0; i < len(attributes); i += 2 {
			response.With(attributes[i], attributes[i+1])
		}
	}
}

func entraSends(user, address string) edit {
	return sends(testidp.Email, user, entraClaims+"objectidentifier",
		entraAdaID, entraClaims+"displayname", "Ada Lovelace",
		soapClaims+"givenname", "Ada", soapClaims+"surname", "Lovelace",
		soapClaims+"emailaddress", address, soapClaims+"name", user)
}

func TestGuides(t *testing.T) {
	plain := []string{"email", guideAddress, "givenName", "Ada", "surname", "Lovelace"}
	for _, c := range []struct {
		guide, connection        string
		person                   edit
		attribute, admins, users string
	}{
		{
			guide:      "okta",
			connection: "okta",
			person:     sends(testidp.Unspecified, guideAddress, "email", guideAddress, "displayName", "Ada Lovelace"),
			attribute:  "groups",
			admins:     "app-admins",
			users:      "app-users",
		},
		{
			guide:      "entra-id",
			connection: "entra",
			person:     entraSends(guideAddress, guideAddress),
			attribute:  entraGroups,
			admins:     entraAdmins,
			users:      entraUsers,
		},
		{
			guide:      "google-workspace",
			connection: "google",
			person:     sends(testidp.Email, guideAddress, plain...),
			attribute:  "groups",
			admins:     "App Admins",
			users:      "App Users",
		},
		// Keycloak's default scope also sends the realm's roles.
		{
			guide:      "keycloak",
			connection: "keycloak",
			person: sends(testidp.Email, guideAddress,
				append([]string{"Role", "offline_access", "Role", "uma_authorization"}, plain...)...),
			attribute: "groups",
			admins:    "/app/admins",
			users:     "/app/users",
		},
		{
			guide:      "ad-fs",
			connection: "adfs",
			person: sends("", guideAddress, soapClaims+"emailaddress", guideAddress,
				soapClaims+"givenname", "Ada", soapClaims+"surname", "Lovelace"),
			attribute: "http://schemas.xmlsoap.org/claims/Group",
			admins:    "App Admins",
			users:     "Domain Users",
		},
		{
			guide:      "onelogin",
			connection: "onelogin",
			person:     sends(testidp.Email, guideAddress, plain...),
			attribute:  "groups",
			admins:     "App Admins",
			users:      "App Users",
		},
	} {
		t.Run(c.guide, func(t *testing.T) {
			g := readGuide(t, c.guide)
			r := start(t, g.config)
			request := r.request(r.browser(), appURL+"/")
			contains(t, g.text, "`"+request.Issuer+"`", "`"+request.ACSURL+"`")

			admin := r.signedIn(c.person, with(c.attribute, c.users, c.admins))
			r.Sees(admin.Open(appURL+"/admin/"), "X-Subject", c.connection+"|"+guideAddress,
				"X-Email", guideAddress, "X-Name", "Ada Lovelace",
				"X-Role", "admin", "X-Roles", "admin,viewer", "X-Groups", c.admins+","+c.users)

			user := r.tile(c.connection, c.person, with(c.attribute, c.users))
			r.Sees(user.Open(appURL+"/"), "X-Roles", "viewer", "X-Groups", c.users)
			r.Refused(user.Open(appURL+"/admin/"), refusal.Forbidden)

			r.Sees(r.signedIn(c.person).Open(appURL+"/"), "X-User", guideAddress, "X-Role", "")
		})
	}
}

func TestGuideEntraAppRolesAndObjectID(t *testing.T) {
	g := readGuide(t, "entra-id")
	g.global = guideGroups.ReplaceAllLiteralString(g.global, g.fence(t, "groups roles"))
	r := start(t, g.adding(g.fence(t, "subject_attribute")))
	ada := entraSends(guideAddress, guideAddress)
	r.Sees(r.signedIn(ada, with("roles", "App.User", "App.Admin")).Open(appURL+"/admin/"),
		"X-User", entraAdaID, "X-Roles", "admin,viewer")
	r.Refused(r.signedIn(ada, with("roles", "App.User")).Open(appURL+"/admin/"), refusal.Forbidden)
}

func TestGuideEntraGuests(t *testing.T) {
	const atHome, inTenant = "pat@partner.example", "pat_partner.example#EXT#@example.onmicrosoft.com"
	g := readGuide(t, "entra-id")
	contains(t, g.text, "`"+atHome+"`", "`"+inTenant+"`")
	g.site += "saml /staff/* {\nrequire email_domain example.com\n}\n"
	r := start(t, g.config)
	for _, user := range []string{atHome, inTenant} {
		guest := r.signedIn(entraSends(user, atHome), with(entraGroups, entraUsers))
		r.Sees(guest.Open(appURL+"/"), "X-User", user, "X-Email", atHome, "X-Role", "viewer")
		r.Refused(guest.Open(appURL+"/staff/"), refusal.Forbidden)
	}
	r.Reached(r.signedIn(entraSends(guideAddress, guideAddress)).Open(appURL + "/staff/"))

	r.load(g.adding("email_domains example.com partner.example"))
	r.Refused(r.login(r.browser(), appURL+"/", entraSends(inTenant, atHome)), refusal.EmailDomain)
	r.load(g.adding("email_domains example.com partner.example example.onmicrosoft.com"))
	r.Sees(r.login(r.browser(), appURL+"/", entraSends(inTenant, atHome)), "X-User", inTenant)
}

func TestGuideKeycloakEncryption(t *testing.T) {
	r := start(t, readGuide(t, "keycloak").adding("require_encryption"))
	for _, algorithms := range []testidp.Encryption{
		{Cipher: xmlenc.AES256GCM, Transport: xmlenc.OAEP_SHA256},
		{Cipher: xmlenc.AES128CBC},
	} {
		r.Reached(r.login(r.browser(), appURL+"/", func(response *testidp.Response) {
			response.SignResponse = true
			response.SignAssertion = false
			response.EncryptAssertion = true
			response.Encryption = algorithms
		}))
	}
}

func TestExampleCaddyfileGivesRoles(t *testing.T) {
	example, err := os.ReadFile("Caddyfile.example")
	testenv.Must(t, err)
	c := configOfCaddyfile(t, string(example))
	r := start(t, c)
	for _, customer := range []struct{ name, attribute, admins, users string }{
		{name: "acme", attribute: "groups", admins: "App Admins", users: "Domain Users"},
		{name: "globex", attribute: "memberOf", admins: "CN=App Admins,DC=globex", users: "CN=Staff,DC=globex"},
	} {
		page := "https://" + customer.name + ".apps.example.com/admin/"
		ada := sends(testidp.Email, "ada@"+customer.name+".example")
		r.Sees(r.login(r.browser(), page, ada, with(customer.attribute, customer.users, customer.admins)),
			"X-Org", customer.name, "X-Roles", "admin,viewer")
		r.Refused(r.login(r.browser(), page, ada, with(customer.attribute, customer.users)), refusal.Forbidden)
	}
}

// e2e/apps runs the page's other recipes against their programs.
func TestRecipesThatWereNotRunSendTheirHeaders(t *testing.T) {
	page := guide{text: readDocs(t)["docs/apps.md"]}
	for host, headers := range map[string][]string{
		"grafana": {"X-User", guideAddress, "X-Name", "Ada Müller", "X-Email", guideAddress, "X-Role", "Admin"},
		"jenkins": {"X-Forwarded-User", guideAddress, "X-Forwarded-Groups", "App Admins|Domain Users"},
		"java":    {"X-User", guideAddress},
	} {
		t.Run(host, func(t *testing.T) {
			site := guideSite.FindStringSubmatch(page.fence(t, host+".example.com"))
			if site == nil {
				t.Fatal("the recipe has no saml directive before its reverse_proxy")
			}
			r := start(t, config{
				connection: "groups {\nrole Admin \"App Admins\"\nrole Editor Editors\nrole Viewer \"Domain Users\"\n}",
				site:       site[1],
			})
			ada := r.signedIn(sends(testidp.Email, guideAddress, "displayName", "Ada Müller"),
				with("groups", "Domain Users", "App Admins"))
			r.Sees(ada.Open(appURL+"/"), headers...)
		})
	}
}
