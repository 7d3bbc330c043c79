package caddysaml

import (
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestRefusalHasOneLogLineWithItsReference(t *testing.T) {
	r := start(t, config{})
	wrong := r.unsolicited("corp", func(response *testidp.Response) {
		response.Audience = "urn:<script>\n{env.HOME}"
	}).Form("")

	answer := decode[map[string]string](t, r.browser().Post(corpACS, wrong, "Accept", "application/json").Body)
	testenv.Equal(t, "error", answer["error"], "wrong_audience")
	lines := r.Logged(answer["reference"])
	testenv.Equal(t, "lines", len(lines), 1)
	contains(t, lines[0], `"code":"wrong_audience"`, "{env.HOME}",
		appURL+"/saml/corp/metadata", `"remedy":"`, `"connection":"corp"`)

	page := r.browser().Post(corpACS, wrong)
	r.Refused(page, refusal.WrongAudience)
	contains(t, page.Body, answer["message"], "Try again")
	lacks(t, page.Body, "urn:", "<script", "src=")
	reference := regexp.MustCompile(`reference <code>(\w+)`).FindStringSubmatch(page.Body)[1]
	testenv.Equal(t, "lines", len(r.Logged(reference)), 1)
	policy := page.Header.Get("Content-Security-Policy")
	contains(t, policy, "default-src 'none'", "frame-ancestors 'none'")
	lacks(t, policy, "unsafe", "script-src")
	testenv.Equal(t, "Cache-Control", page.Header.Get("Cache-Control"), "no-store")
}

func TestOutsideTextStaysTextOnPages(t *testing.T) {
	r := start(t, config{global: "console", connection: "map groups", site: "templates\nsaml {\nrequire role nobody\n}"})
	const hostile = `<img src=x>{{env "HOME"}}`
	b := r.signedIn(as(hostile, "admin", hostile+":admin"), with("name", hostile))
	for _, path := range []string{"/", "/saml/", "/saml/tokens", "/saml/members"} {
		body := b.Open(appURL + path).Body
		contains(t, body, "&lt;img src=x&gt;&#123;&#123;env")
		lacks(t, body, "<img")
	}
}

func TestTemplates(t *testing.T) {
	r := newRig(t)
	c := config{global: "templates DIR/pages"}
	r.write("pages/error.html", []byte("\xef\xbb\xbf"+`<style nonce="{{.Nonce}}"></style>Sorry: {{.Page.Code}}`))
	r.write("pages/style.css", []byte("body{color:teal}"))
	r.load(c)
	page := r.browser().Open(appURL + "/saml/nothing")
	r.Refused(page, refusal.NotFound)
	nonce, rest, _ := strings.Cut(strings.TrimPrefix(page.Body, `<style nonce="`), `"></style>`)
	testenv.Equal(t, "page", rest, "Sorry: not_found")
	contains(t, page.Header.Get("Content-Security-Policy"), "'nonce-"+nonce+"'")
	contains(t, r.Status(r.browser().Open(logoutURL), http.StatusOK).Body, "color:teal", "You are signed out")

	r.write("pages/error.html", []byte("{{.Page.Typo}}"))
	fails(t, r.tryLoad(c), "error.html", "Typo")
	r.write("pages/eror.html", nil)
	fails(t, r.tryLoad(c), "eror.html replaces no page")
	r.Refused(r.browser().Open(appURL+"/saml/nothing"), refusal.NotFound)
}

func fails(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("want an error with %q", parts)
	}
	contains(t, err.Error(), parts...)
}
