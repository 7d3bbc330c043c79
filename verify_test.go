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
	return config{
		servers:    trustLoopback,
		connection: "map groups",
		site:       "saml_endpoints\nsaml_verify /check {\n" + block + "\n}",
	}
}

// askVerifier makes the call of a proxy that got a request for address from b.
func (r *rig) askVerifier(b *testclient.Client, method, address string, header ...string) testclient.Reply {
	host, target, _ := strings.Cut(strings.TrimPrefix(address, "https://"), "/")
	return r.browser().Fetch(verifierURL, append([]string{
		forwardauth.MethodHeader, method, forwardauth.HostHeader, host, forwardauth.URIHeader,
		"/" + target, "Cookie", b.Cookie(address),
	}, header...)...)
}

// verifierAllows checks the headers of a 200, given as names and values in turn. An empty value means absent.
func (r *rig) verifierAllows(reply testclient.Reply, header ...string) {
	r.t.Helper()
	r.Status(reply, http.StatusOK)
	testenv.Equal(r.t, "the body", reply.Body, "")
	for i := 0; i < len(header); i += 2 {
		testenv.Equal(r.t, header[i], strings.Join(reply.Header[header[i]], "|"), header[i+1])
	}
}

func TestVerifyAnswersWithTheIdentity(t *testing.T) {
	r := start(t,
		verifierConfig("header Remote-User {http.auth.user.id}\nheader "+
			"Remote-Account {http.auth.user.account}\npublic /health"))
	b := r.signedIn(as("alice", "acme:admin", "ops"))
	forged := []string{"X-User", "forged", "X-Account", "forged", "Remote-User", "forged", "Remote-Account", "forged"}

	reply := r.askVerifier(b, "GET", appURL+"/page",
		append(forged, "Cookie", "theme=dark; "+b.Cookie(appURL), "Authorization", "Bearer of-the-app")...)
	r.verifierAllows(reply, "X-Subject", "corp|alice", "X-User", "alice", "X-Org",
		"acme", "X-Role", "admin", "X-Groups", "ops", "X-Account", "",
		"Remote-User", "alice", "Remote-Account", "", "Cookie", "theme=dark", "Authorization",
		"Bearer of-the-app", "Cache-Control", "no-store")
	contains(t,
		r.Status(r.browser().Fetch(appURL+"/saml/userinfo", "Authorization", "Bearer "+reply.Header.Get("X-Saml-Jwt")),
			http.StatusOK).Body, "corp|alice")

	r.verifierAllows(r.askVerifier(r.browser(), "GET", appURL+"/health", forged...),
		"X-User", "", "Remote-User", "", "X-Saml-Jwt", "")
	testenv.Equal(t, "requests past saml_verify", r.hits.Load(), 0)
}

func TestVerifyPutsTheJWTInAuthorization(t *testing.T) {
	r := start(t, verifierConfig("forward jwt\njwt {\nheader Authorization\n}\npublic /health"))
	reply := r.askVerifier(r.signedIn(as("alice", "acme:admin")), "GET", appURL+"/page", "Authorization", "Bearer forged")
	r.verifierAllows(reply, "X-User", "")
	r.Status(r.browser().Fetch(appURL+"/saml/userinfo", "Authorization", reply.Header.Get("Authorization")),
		http.StatusOK)
	r.verifierAllows(r.askVerifier(r.browser(), "GET", appURL+"/health", "Authorization", "Bearer forged"),
		"Authorization", "")
}

func TestVerifyBelievesOnlyTrustedProxies(t *testing.T) {
	c := verifierConfig("public /health")
	r := start(t, c)
	b := r.signedIn(as("alice", "acme:admin"))
	whoami := func() testclient.Reply {
		return r.browser().Fetch("https://verifier.internal/saml/whoami",
			forwardauth.HostHeader, "app.example.com", "Cookie", b.Cookie(appURL))
	}
	r.verifierAllows(r.askVerifier(b, "GET", appURL+"/page"), "X-User", "alice")
	r.verifierAllows(r.askVerifier(r.browser(), "GET", appURL+"/health"))
	r.Status(whoami(), http.StatusOK)

	for _, c.servers = range []string{"", "trusted_proxies static 127.0.0.2/32"} {
		r.load(c)
		r.Refused(r.askVerifier(b, "GET", appURL+"/page", "X-Forwarded-For", "127.0.0.2"), refusal.UntrustedProxy)
		r.Refused(r.askVerifier(r.browser(), "GET", appURL+"/health"), refusal.UntrustedProxy)
		r.Refused(whoami(), refusal.UnknownHost)
	}
}

func TestVerifyNeedsOneOfEachForwardedHeader(t *testing.T) {
	r := start(t, verifierConfig("public /health"))
	ask := func(name string, values ...string) testclient.Reply {
		proxy := r.browser()
		proxy.Header = http.Header{
			forwardauth.MethodHeader: {"GET"},
			forwardauth.HostHeader:   {"app.example.com"},
			forwardauth.URIHeader:    {"/health"},
		}
		proxy.Header[name] = values
		return proxy.Fetch(verifierURL)
	}
	for name, value := range map[string]string{
		forwardauth.MethodHeader: "GET",
		forwardauth.HostHeader:   "app.example.com",
		forwardauth.URIHeader:    "/health",
	} {
		r.verifierAllows(ask(name, value))
		for _, values := range [][]string{nil, {""}, {value, value}} {
			r.Refused(ask(name, values...), refusal.UntrustedProxy)
		}
	}
	for _, target := range []string{"health", "*", appURL + "/health", "/health%zz"} {
		r.Refused(ask(forwardauth.URIHeader, target), refusal.BadRequest)
	}
}

func TestVerifyPlaceholdersSeeTheOriginalRequest(t *testing.T) {
	r := start(t, verifierConfig(""))
	const acme, globex = "https://acme.apps.example.com", "https://globex.apps.example.com"
	b := r.browser()
	for _, origin := range []string{acme, globex} {
		r.Status(r.login(b, origin+"/saml/login?return_to=/saml/whoami", as("alice", "acme:admin")), http.StatusOK)
	}
	for _, c := range []struct{ org, allowed, denied string }{
		{org: "{http.request.host.labels.3}", allowed: acme + "/", denied: globex + "/"},
		{org: "{path.1}", allowed: acme + "/orgs/acme/x", denied: acme + "/orgs/globex/x"},
		{org: "{http.request.orig_uri.path.1}", allowed: acme + "/orgs/acme/x", denied: acme + "/orgs/globex/x"},
		{org: "{path.1}", allowed: acme + "/orgs/acme/x", denied: acme + "/orgs/acme/../globex/x"},
		{org: "{query.org}", allowed: acme + "/?org=acme", denied: acme + "/?org=globex"},
		{org: "{tenant}", allowed: acme + "/", denied: globex + "/"},
	} {
		mapped := verifierConfig("org " + c.org + "\nheader Asked {method}:{host}{uri}")
		mapped.site += "\nmap {header.X-Forwarded-Host} {tenant} {\nacme.apps.example.com acme\ndefault globex\n}"
		r.load(mapped)
		r.verifierAllows(r.askVerifier(b, "PUT", c.allowed), "X-Org", "acme", "Asked",
			"PUT:"+strings.TrimPrefix(c.allowed, "https://"))
		r.Refused(r.askVerifier(b, "PUT", c.denied), refusal.NoAccess)
	}
}

func TestVerifyRefusesOtherSpellings(t *testing.T) {
	r := start(t, verifierConfig("header Remote-User {http.auth.user.id}\npublic /health"))
	for _, name := range []string{"X-Role", "X-Saml-Jwt", "Remote-User"} {
		r.verifierAllows(r.askVerifier(r.browser(), "GET", appURL+"/health", strings.ToLower(name), "forged"), name, "")
		r.Refused(r.askVerifier(r.browser(), "GET", appURL+"/health", strings.Replace(name, "-", "~", 1), "forged"),
			refusal.BadRequest)
	}
}

func TestVerifyNeverAnswersARefusalWith2xx(t *testing.T) {
	r := newRig(t)
	c := verifierConfig("require role admin")
	r.load(c)
	nobody := r.browser()
	tester := r.signedIn(as("bob", "acme:tester"))
	admin := r.signedIn(as("alice", "acme:admin"))
	undecided := r.signedIn(as("carol", "acme:admin", "globex:admin"))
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
		{
			what:    "script",
			b:       nobody,
			method:  "GET",
			address: appURL + "/page",
			relayed: 401,
			brief:   401,
			code:    refusal.LoginRequired,
		},
		{
			what:    "form",
			b:       nobody,
			method:  "POST",
			address: appURL + "/page",
			header:  page,
			relayed: 401,
			brief:   401,
			code:    refusal.LoginRequired,
		},
		{
			what:    "redirect to the IdP",
			b:       nobody,
			method:  "GET",
			address: appURL + "/page",
			header:  page,
			relayed: 302,
			brief:   401,
		},
		{
			what:    "page that leads to the IdP",
			b:       nobody,
			method:  "GET",
			address: appURL + "/page",
			header:  browser,
			relayed: 401,
			brief:   401,
		},
		{
			what:    "link too long",
			b:       nobody,
			method:  "GET",
			address: appURL + "/" + strings.Repeat("a", 9000),
			header:  page,
			relayed: 413,
			brief:   401,
			code:    refusal.TooLarge,
		},
		{
			what:    "unknown token",
			b:       nobody,
			method:  "GET",
			address: appURL + "/page",
			header:  []string{"Authorization", "Bearer samlpat1_x"},
			relayed: 401,
			brief:   401,
			code:    refusal.InvalidToken,
		},
		{
			what:    "unknown host",
			b:       admin,
			method:  "GET",
			address: "https://other.example.org/page",
			header:  page,
			relayed: 400,
			brief:   403,
			code:    refusal.UnknownHost,
		},
		{
			what:    "bad target",
			b:       admin,
			method:  "GET",
			address: appURL + "/%zz",
			header:  page,
			relayed: 400,
			brief:   403,
			code:    refusal.BadRequest,
		},
		{
			what:    "role missing",
			b:       tester,
			method:  "GET",
			address: appURL + "/page",
			header:  page,
			relayed: 403,
			brief:   403,
			code:    refusal.Forbidden,
		},
		{what: "chooser", b: undecided, method: "GET", address: appURL + "/page", header: page, relayed: 302, brief: 403},
		{
			what:    "no organization",
			b:       undecided,
			method:  "GET",
			address: appURL + "/page",
			relayed: 403,
			brief:   403,
			code:    refusal.OrgRequired,
		},
		{
			what:    "login endpoint",
			b:       nobody,
			method:  "GET",
			address: appURL + "/saml/login",
			header:  browser,
			relayed: 401,
			brief:   401,
		},
		{what: "metadata", b: nobody, method: "GET", address: appURL + "/saml/corp/metadata", relayed: 401, brief: 401},
		{what: "keys", b: nobody, method: "GET", address: appURL + "/saml/jwks.json", relayed: 401, brief: 401},
		{what: "account page", b: admin, method: "GET", address: appURL + "/saml/", header: page, relayed: 401, brief: 401},
		{
			what:    "sign-out page",
			b:       nobody,
			method:  "POST",
			address: appURL + "/saml/logout",
			header:  page,
			relayed: 401,
			brief:   401,
		},
		{
			what:    "answer without a body",
			b:       nobody,
			method:  "POST",
			address: appURL + "/saml/finish/x",
			header:  []string{"Saml-Fragment", "#a"},
			relayed: 401,
			brief:   401,
		},
		{
			what:    "path that climbs out",
			b:       admin,
			method:  "GET",
			address: appURL + "/saml/../page",
			header:  page,
			relayed: 404,
			brief:   401,
			code:    refusal.NotFound,
		},
	} {
		t.Run(c.what, func(t *testing.T) {
			for _, mode := range []string{"", "page"} {
				reply := r.askVerifier(c.b, c.method, c.address, append([]string{forwardauth.ModeHeader, mode}, c.header...)...)
				testenv.Equal(t, "the status", reply.Status, c.relayed)
				testenv.Equal(t, "the code", reply.Code(), string(c.code))
			}
			logged := len(r.Logged(`"msg":"refusal"`))
			reply := r.askVerifier(c.b, c.method, c.address,
				append([]string{forwardauth.ModeHeader, "status"}, c.header...)...)
			testenv.Equal(t, "the status for auth_request", reply.Status, c.brief)
			testenv.Equal(t, "its body and cookie", reply.Body+reply.Header.Get("Set-Cookie"), "")
			testenv.Equal(t, "refusals in the log", len(r.Logged(`"msg":"refusal"`)), logged)
		})
	}

	r.verifierAllows(r.askVerifier(admin, "GET", appURL+"/page", forwardauth.ModeHeader, "status"), "X-User", "alice")
	late := r.askVerifier(admin, "GET", appURL+"/page", forwardauth.ModeHeader, "page")
	r.Refused(late, refusal.Busy)
	testenv.Equal(t, "the JWT in an answer for the client", late.Header.Get("X-Saml-Jwt"), "")

	r.idp.PostOnly = true
	r.load(c)
	request, err := r.Status(r.askVerifier(nobody, "GET", appURL+"/page", page...), http.StatusUnauthorized).ToIdP()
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
