package directives

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

// partner is a second connection, with which a login begins at the e-mail prompt.
const partner = `connection partner {
	idp {
		entity_id https://partner.test/
		sso_url https://partner.test/sso
		certificate DIR/sp.crt
	}
	organizations globex
	email_domains example.net
}`

// answersQuoting returns, by name, answers of the gate to requests that hold text.
func (s site) answersQuoting(text string) map[string]testclient.Reply {
	stranger, member := s.client(), s.client()
	escaped := url.QueryEscape(text)
	response := s.idp.Response(hub+"/saml/corp/metadata", hub+"/saml/corp/acs", time.Now()).With("groups",
		"acme:tester").With("displayName", text)
	member.Deliver(response, "")
	failed := s.idp.Response(hub+"/saml/corp/metadata", hub+"/saml/corp/acs", time.Now())
	failed.Status = "urn:oasis:names:tc:SAML:2.0:status:Responder"
	failed.StatusMessage = text
	failed.OmitAssertion = true
	failed.SignResponse = true
	return map[string]testclient.Reply{
		"the prompt":         stranger.Post(hub+"/saml/login", url.Values{"email": {text}}),
		"the prompt's link":  stranger.Open(hub + "/saml/login?return_to=/" + escaped),
		"a redirect":         stranger.Open(hub + "/page?" + strings.ReplaceAll(text, " ", "+")),
		"a refusal in JSON":  stranger.Fetch(hub + "/" + url.PathEscape(text)),
		"an unknown org":     stranger.Open(hub + "/saml/login?org=" + escaped),
		"the IdP's message":  stranger.Deliver(failed, ""),
		"the user's page":    member.Open(hub + "/saml/"),
		"whoami":             member.Fetch(hub + "/saml/whoami"),
		"the sign-out check": member.Open(hub + "/saml/logout"),
	}
}

func TestOutsideTextIsNotATemplate(t *testing.T) {
	const expression, result = "add 1234000000 567890", "1234567890"
	delimiters := [][2]string{
		{"{{", "}}"}, {"[[", "]]"}, {"<%", "%>"}, {"${", "}"}, {"((", "))"}, {"{%", "%}"}, {"@@", "@@"},
	}
	s := newServer(t)
	s.connections = partner
	unwrapped := s.add("handle {\nsaml\nPROXY\n}")
	var sites []site
	for _, d := range delimiters {
		sites = append(sites,
			s.add("templates {\nmime text/html text/plain application/json\nbetween \""+d[0]+"\" \""+d[1]+"\"\n}\n"+
				"handle {\nsaml {\npublic /open/*\n}\nPROXY\n}"))
	}
	s.start()
	for i, d := range delimiters {
		t.Run(d[0]+d[1], func(t *testing.T) {
			text := d[0] + expression + d[1]
			reply := sites[i].client().Do(http.MethodPost, origin+"/open/page", strings.NewReader(text))
			if !strings.Contains(reply.Body, result) {
				t.Fatalf("the app's own page is not executed: %s", reply)
			}
			// An action that is never closed must not break the page either.
			for _, text := range []string{text, d[0] + expression} {
				want := unwrapped.answersQuoting(text)
				for _, name := range []string{"the prompt", "the user's page", "whoami"} {
					if !strings.Contains(want[name].Body, "567890") {
						t.Fatalf("%s does not show the text: %s", name, want[name])
					}
				}
				for name, got := range sites[i].answersQuoting(text) {
					if strings.Contains(got.Body, result) {
						t.Errorf("%q is executed in %s", text, name)
					} else if got.Status != want[name].Status || got.Code() != want[name].Code() {
						t.Errorf("with %q, %s is %s\nwant status %d %s", text, name, got, want[name].Status, want[name].Code())
					}
				}
			}
		})
	}
}

func TestOpenPageIncludesProtectedOneOnlyForUsers(t *testing.T) {
	s := newServer(t)
	sites := map[string]site{}
	for _, l := range layouts[:2] {
		sites[l.name] = s.add(l.site(form{text: "templates"}, wholeSite))
	}
	s.start()
	for name, site := range sites {
		t.Run(name, func(t *testing.T) {
			const included = "GET app.test/private/part"
			page := get("/open/including?include=/private/part")
			c := site.client()
			site.signIn(t, c, "/private/page")
			got := site.send(c, page)
			got.wantUser(t, "a user's page", user)
			if !strings.Contains(got.Body, included) {
				t.Errorf("a user's page lacks the included one: %s", got.Reply)
			}
			got.wantPrivate(t, "a page that includes a protected one")

			before := strings.Count(s.Log(), "httpInclude: http 401")
			got = site.send(site.client(), page)
			got.wantUser(t, "a stranger's page", "")
			if len(got.arrivals) != 1 || strings.Contains(got.Body, included) {
				t.Errorf("a stranger's page made %d requests to the app, want one: %s", len(got.arrivals), got.Reply)
			}
			if strings.Count(s.Log(), "httpInclude: http 401") == before {
				t.Errorf("the included request was not refused with %s", refusal.LoginRequired)
			}
		})
	}
}
