package directives

import (
	"net/http"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
)

// The gate's paths are written without the prefix, so they fit neither the path that was sent
// nor the front controller's.
func TestFrontControllerUnderAPrefix(t *testing.T) {
	const inner = "root * WWW\ntry_files {path} /index.php\nGATE\nAPP"
	s := newServer(t)
	sites := map[string]site{}
	for _, l := range []layout{
		{name: "strip_prefix", text: "route {\nuri strip_prefix /shop/v1\n" + inner + "\n}"},
		{name: "two handle_paths", text: "handle_path /shop/* {\nhandle_path /v1/* {\n" + inner + "\n}\n}"},
		{name: "handle_path and strip_prefix", text: "handle_path /shop/* {\nuri strip_prefix /v1\n" + inner + "\n}"},
		{name: "strip_prefix and handle_path", text: "uri strip_prefix /shop\nhandle_path /v1/* {\n" + inner + "\n}"},
	} {
		for _, g := range []gate{wholeSite, byMatcher} {
			sites[l.name+"/"+g.name] = s.add("saml_endpoints\n" + l.site(form{}, g))
		}
	}
	s.start()
	for name, site := range sites {
		t.Run(name, func(t *testing.T) {
			c := site.client()
			private := get("/shop/v1/private/page")
			expect.Printed(t, expect.Status(t, site.send(c, get("/shop/v1/open/page")).Reply, http.StatusOK).Body,
				"GET app.test/index.php")
			site.send(c, private).wantRefused(t, "a stranger's "+private.String())

			site.signIn(t, c, private.path)
			got := site.send(c, private)
			got.wantUser(t, "a user's "+private.String(), user)
			expect.Printed(t, got.Body, "GET app.test/index.php")
		})
	}
}
