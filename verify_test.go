package caddysaml

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/gate/forwardauth"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const (
	verifierURL   = "https://verifier.internal/check"
	trustLoopback = "trusted_proxies static 127.0.0.1/32"
)

func verifierConfig(block string) config {
	return config{servers: trustLoopback, connection: "map groups", site: "saml_endpoints\nsaml_verify /check {\n" + block + "\n}"}
}

// askVerifier makes the call of a proxy that got a request for address from b.
func (r *rig) askVerifier(b *testclient.Client, method, address string, header ...string) testclient.Reply {
	host, target, _ := strings.Cut(strings.TrimPrefix(address, "https://"), "/")
	return r.browser().Fetch(verifierURL, append([]string{
		forwardauth.MethodHeader, method, forwardauth.HostHeader, host, forwardauth.URIHeader, "/" + target, "Cookie", b.Cookie(address),
	}, header...)...)
}

// verifierAllows checks the headers of a 200, given as names and values in turn. An empty value means absent.
func (r *rig) verifierAllows(reply testclient.Reply, header ...string) {
	r.t.Helper()
	r.status(reply, http.StatusOK)
	testenv.Equal(r.t, "the body", reply.Body, "")
	for i := 0; i < len(header); i += 2 {
		testenv.Equal(r.t, header[i], strings.Join(reply.Header[header[i]], "|"), header[i+1])
	}
}

func TestVerifyAnswersWithTheIdentity(t *testing.T) {
	r := start(t, verifierConfig("header Remote-User {http.auth.user.id}\nheader Remote-Account {http.auth.user.account}\npublic /health"))
	b := r.signedIn(as("alice", "acme:admin", "ops"))
	forged := []string{"X-User", "forged", "X-Account", "forged", "Remote-User", "forged", "Remote-Account", "forged"}

	reply := r.askVerifier(b, "GET", appURL+"/page", append(forged, "Cookie", "theme=dark; "+b.Cookie(appURL), "Authorization", "Bearer of-the-app")...)
	r.verifierAllows(reply, "X-Subject", "corp|alice", "X-User", "alice", "X-Org", "acme", "X-Role", "admin", "X-Groups", "ops", "X-Account", "",
		"Remote-User", "alice", "Remote-Account", "", "Cookie", "theme=dark", "Authorization", "Bearer of-the-app", "Cache-Control", "no-store")
	contains(t, r.status(r.browser().Fetch(appURL+"/saml/userinfo", "Authorization", "Bearer "+reply.Header.Get("X-Saml-Jwt")), http.StatusOK).Body, "corp|alice")

	r.verifierAllows(r.askVerifier(r.browser(), "GET", appURL+"/health", forged...), "X-User", "", "Remote-User", "", "X-Saml-Jwt", "")
	testenv.Equal(t, "requests past saml_verify", r.hits.Load(), 0)
}

func TestVerifyPutsTheJWTInAuthorization(t *testing.T) {
	r := start(t, verifierConfig("forward jwt\njwt {\nheader Authorization\n}\npublic /health"))
	reply := r.askVerifier(r.signedIn(as("alice", "acme:admin")), "GET", appURL+"/page", "Authorization", "Bearer forged")
	r.verifierAllows(reply, "X-User", "")
	r.status(r.browser().Fetch(appURL+"/saml/userinfo", "Authorization", reply.Header.Get("Authorization")), http.StatusOK)
	r.verifierAllows(r.askVerifier(r.browser(), "GET", appURL+"/health", "Authorization", "Bearer forged"), "Authorization", "")
}

func TestVerifyBelievesOnlyTrustedProxies(t *testing.T) {
	c := verifierConfig("public /health")
	r := start(t, c)
	b := r.signedIn(as("alice", "acme:admin"))
	whoami := func() testclient.Reply {
		return r.browser().Fetch("https://verifier.internal/saml/whoami", forwardauth.HostHeader, "app.example.com", "Cookie", b.Cookie(appURL))
	}
	r.verifierAllows(r.askVerifier(b, "GET", appURL+"/page"), "X-User", "alice")
	r.verifierAllows(r.askVerifier(r.browser(), "GET", appURL+"/health"))
	r.status(whoami(), http.StatusOK)

	for _, c.servers = range []string{"", "trusted_proxies static 127.0.0.2/32"} {
		r.load(c)
		r.refused(r.askVerifier(b, "GET", appURL+"/page", "X-Forwarded-For", "127.0.0.2"), refusal.UntrustedProxy)
		r.refused(r.askVerifier(r.browser(), "GET", appURL+"/health"), refusal.UntrustedProxy)
		r.refused(whoami(), refusal.UnknownHost)
	}
}

func TestVerifyNeedsOneOfEachForwardedHeader(t *testing.T) {
	r := start(t, verifierConfig("public /health"))
	ask := func(name string, values ...string) testclient.Reply {
		proxy := r.browser()
		proxy.Header = http.Header{forwardauth.MethodHeader: {"GET"}, forwardauth.HostHeader: {"app.example.com"}, forwardauth.URIHeader: {"/health"}}
		proxy.Header[name] = values
		return proxy.Fetch(verifierURL)
	}
	for name, value := range map[string]string{forwardauth.MethodHeader: "GET", forwardauth.HostHeader: "app.example.com", forwardauth.URIHeader: "/health"} {
		r.verifierAllows(ask(name, value))
		for _, values := range [][]string{nil, {""}, {value, value}} {
			r.refused(ask(name, values...), refusal.UntrustedProxy)
		}
	}
	for _, target := range []string{"health", "*", appURL + "/health", "/health%zz"} {
		r.refused(ask(forwardauth.URIHeader, target), refusal.BadRequest)
	}
}

func TestVerifyPlaceholdersSeeTheOriginalRequest(t *testing.T) {
	r := start(t, verifierConfig(""))
	const acme, globex = "https://acme.apps.example.com", "https://globex.apps.example.com"
	b := r.browser()
	for _, origin := range []string{acme, globex} {
		r.status(r.login(b, origin+"/saml/login?return_to=/saml/whoami", as("alice", "acme:admin")), http.StatusOK)
	}
	for _, c := range []struct{ org, allowed, denied string }{
		{"{http.request.host.labels.3}", acme + "/", globex + "/"},
		{"{path.1}", acme + "/orgs/acme/x", acme + "/orgs/globex/x"},
		{"{http.request.orig_uri.path.1}", acme + "/orgs/acme/x", acme + "/orgs/globex/x"},
		{"{path.1}", acme + "/orgs/acme/x", acme + "/orgs/acme/../globex/x"},
		{"{query.org}", acme + "/?org=acme", acme + "/?org=globex"},
		{"{tenant}", acme + "/", globex + "/"},
	} {
		mapped := verifierConfig("org " + c.org + "\nheader Asked {method}:{host}{uri}")
		mapped.site += "\nmap {header.X-Forwarded-Host} {tenant} {\nacme.apps.example.com acme\ndefault globex\n}"
		r.load(mapped)
		r.verifierAllows(r.askVerifier(b, "PUT", c.allowed), "X-Org", "acme", "Asked", "PUT:"+strings.TrimPrefix(c.allowed, "https://"))
		r.refused(r.askVerifier(b, "PUT", c.denied), refusal.NoAccess)
	}
}

func TestVerifyRefusesOtherSpellings(t *testing.T) {
	r := start(t, verifierConfig("header Remote-User {http.auth.user.id}\npublic /health"))
	for _, name := range []string{"X-Role", "X-Saml-Jwt", "Remote-User"} {
		r.verifierAllows(r.askVerifier(r.browser(), "GET", appURL+"/health", strings.ToLower(name), "forged"), name, "")
		r.refused(r.askVerifier(r.browser(), "GET", appURL+"/health", strings.Replace(name, "-", "~", 1), "forged"), refusal.BadRequest)
	}
}

func TestVerifyNeverAnswersARefusalWith2xx(t *testing.T) {
	r := newRig(t)
	c := verifierConfig("require role admin")
	r.load(c)
	nobody, tester := r.browser(), r.signedIn(as("bob", "acme:tester"))
	admin, undecided := r.signedIn(as("alice", "acme:admin")), r.signedIn(as("carol", "acme:admin", "globex:admin"))
	page := []string{"Accept", "text/html"}
	browser := []string{"Sec-Fetch-Mode", "navigate", "User-Agent", "Mozilla/5.0"}

	for _, c := range []struct {
		what            string
		b               *testclient.Client
		method, address string
		header          []string
		// relayed is the status for the client, and brief that for nginx's auth_request.
		relayed, brief int
		code           refusal.Code
	}{
		{"script", nobody, "GET", appURL + "/page", nil, 401, 401, refusal.LoginRequired},
		{"form", nobody, "POST", appURL + "/page", page, 401, 401, refusal.LoginRequired},
		{"redirect to the IdP", nobody, "GET", appURL + "/page", page, 302, 401, ""},
		{"page that leads to the IdP", nobody, "GET", appURL + "/page", browser, 401, 401, ""},
		{"link too long", nobody, "GET", appURL + "/" + strings.Repeat("a", 9000), page, 413, 401, refusal.TooLarge},
		{"unknown token", nobody, "GET", appURL + "/page", []string{"Authorization", "Bearer samlpat1_x"}, 401, 401, refusal.InvalidToken},
		{"unknown host", admin, "GET", "https://other.example.org/page", page, 400, 403, refusal.UnknownHost},
		{"bad target", admin, "GET", appURL + "/%zz", page, 400, 403, refusal.BadRequest},
		{"role missing", tester, "GET", appURL + "/page", page, 403, 403, refusal.Forbidden},
		{"chooser", undecided, "GET", appURL + "/page", page, 302, 403, ""},
		{"no organization", undecided, "GET", appURL + "/page", nil, 403, 403, refusal.OrgRequired},
		{"login endpoint", nobody, "GET", appURL + "/saml/login", browser, 401, 401, ""},
		{"metadata", nobody, "GET", appURL + "/saml/corp/metadata", nil, 401, 401, ""},
		{"keys", nobody, "GET", appURL + "/saml/jwks.json", nil, 401, 401, ""},
		{"account page", admin, "GET", appURL + "/saml/", page, 401, 401, ""},
		{"sign-out page", nobody, "POST", appURL + "/saml/logout", page, 401, 401, ""},
		{"answer without a body", nobody, "POST", appURL + "/saml/finish/x", []string{"Saml-Fragment", "#a"}, 401, 401, ""},
		{"path that climbs out", admin, "GET", appURL + "/saml/../page", page, 404, 401, refusal.NotFound},
	} {
		t.Run(c.what, func(t *testing.T) {
			for _, mode := range []string{"", "page"} {
				reply := r.askVerifier(c.b, c.method, c.address, append([]string{forwardauth.ModeHeader, mode}, c.header...)...)
				testenv.Equal(t, "the status", reply.Status, c.relayed)
				testenv.Equal(t, "the code", reply.Code(), string(c.code))
			}
			logged := len(r.logged(`"msg":"refusal"`))
			reply := r.askVerifier(c.b, c.method, c.address, append([]string{forwardauth.ModeHeader, "status"}, c.header...)...)
			testenv.Equal(t, "the status for auth_request", reply.Status, c.brief)
			testenv.Equal(t, "its body and cookie", reply.Body+reply.Header.Get("Set-Cookie"), "")
			testenv.Equal(t, "refusals in the log", len(r.logged(`"msg":"refusal"`)), logged)
		})
	}

	r.verifierAllows(r.askVerifier(admin, "GET", appURL+"/page", forwardauth.ModeHeader, "status"), "X-User", "alice")
	late := r.askVerifier(admin, "GET", appURL+"/page", forwardauth.ModeHeader, "page")
	r.refused(late, refusal.Busy)
	testenv.Equal(t, "the JWT in an answer for the client", late.Header.Get("X-Saml-Jwt"), "")

	r.idp.PostOnly = true
	r.load(c)
	request, err := r.status(r.askVerifier(nobody, "GET", appURL+"/page", page...), http.StatusUnauthorized).ToIdP()
	testenv.Must(t, err)
	testenv.Equal(t, "the message in the form", request.Kind, "AuthnRequest")
}

func TestProxyOption(t *testing.T) {
	r := start(t, config{site: "saml_verify {\nproxy envoy /app\n}"})
	for site, want := range map[string]string{
		"saml_verify {\nproxy envoy\n}":              "needs its path_prefix",
		"saml_verify {\nproxy ingress_nginx /app\n}": "only envoy",
		"saml_verify {\nproxy haproxy\n}":            "is not a choice",
		"saml {\nproxy envoy /app\n}":                "unknown option",
	} {
		if _, err := adapt(r.caddyfile(config{site: site})); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", site, err, want)
		}
	}
}
