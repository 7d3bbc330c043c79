package gate

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// situation is a directive and a request, with the facts that Caddy would supply.
type situation struct {
	// match is path patterns, all of which must fit. One that begins with ! must not. Default: all paths.
	match               string
	public, publicFiles string
	// sent loses prefix before the directive, and is then rewritten, unless that is "".
	sent, prefix, rewritten string
	destination             Destination
}

func (s situation) Matches(t Target) (bool, error) {
	path := caddyhttp.CleanPath(strings.ToLower(t.URL.Path), true)
	for pattern := range strings.FieldsSeq(s.match) {
		pattern, negated := strings.CutPrefix(pattern, "!")
		if web.Match(pattern, path) == negated {
			return false, nil
		}
	}
	return true, nil
}

func (s situation) Destination() Destination {
	if s.prefix != "" {
		return Destination{Mounts: []string{"", s.prefix}}
	}
	return s.destination
}

func (situation) IsPreflight() bool { return false }

// Expand knows only the path's first segment.
func (situation) Expand(_ string, _, current *url.URL) (string, []string) {
	return strings.Split(current.Path+"/", "/")[1], nil
}

func (s situation) meet(t *testing.T, d *Directive) Step {
	t.Helper()
	target := func(text string) Target {
		u, err := url.ParseRequestURI(text)
		if err != nil {
			t.Fatal(err)
		}
		return Target{Method: http.MethodGet, URL: u}
	}
	asked := strings.TrimPrefix(s.sent, s.prefix)
	d.Public = strings.Fields(s.public)
	d.PublicFiles = strings.Fields(s.publicFiles)
	step, err := d.Meet(Paths{Sent: target(s.sent), Asked: target(asked), Rewritten: target(cmp.Or(s.rewritten, asked))},
		s)
	if err != nil {
		t.Fatal(err)
	}
	return step
}

func script(path, file string) Destination {
	return Destination{Path: path, File: file, IsScript: true}
}

func TestMatcherTakesEveryReadingOfAPath(t *testing.T) {
	for _, s := range []situation{
		{match: "/admin/*", sent: "/admin/users", rewritten: "/index.php"},
		{match: "/admin/*", sent: "/old", rewritten: "/admin/users"},
		{match: "/admin/*", sent: "/index.php/admin/users"},
		{match: "/admin/*", sent: "/INDEX.php/admin;x/users"},
		{match: "/admin/*", sent: "/app/admin/users", prefix: "/app", rewritten: "/index.php"},
		{match: "/app/admin/*", sent: "/app/admin/users", prefix: "/app"},
		{match: "/app/admin/*", sent: "/admin/users", prefix: "/app"},
		{
			match:       "/app/admin/*",
			sent:        "/appadmin/users",
			destination: Destination{Path: "/admin/users", Mounts: []string{"/app"}},
		},
		{match: "!/open", sent: "/app/other", prefix: "/app", rewritten: "/open"},

		{match: "/admin/*", sent: "/admin;v=1/users"},
		{match: "/admin/*", sent: "/;x/admin/users"},
		{match: "/admin/*", sent: "//host/admin/users"},
		{match: "/admin/*", sent: `/admin\users`},
		{match: "/admin/*", sent: `/admin;a%5cusers`, rewritten: "/index.php"},
		{match: "/admin/*", sent: "/%2561dmin/users"},
		{match: "/admin/*", sent: "/%2561dmin/100%25"},
		{match: "/admin/*", sent: "/admin.%20/users"},
		{match: "/admin/*", sent: "/shop/..;/admin/users", rewritten: "/index.php"},
		{match: "*.jsp", sent: "/secret.jsp;.css"},
		{match: "!*.css", sent: "/secret%3f.css"},

		{match: "/export.php", sent: "/export.php/x"},
		{match: "/export.php", sent: "/EXPORT.PHP%2Fx"},
		{match: "/export.php", sent: "/export.php;v=1/x"},
		{match: "/export.php", sent: "/a.php/b.php/c.php/d.php/e.php/f"},
		{match: "/cgi/status.cgi", sent: "/cgi/status.cgi/x"},
		{match: "!*.css", sent: "/index.php/a.css"},
		{match: "!*.css", sent: "/app.tcl/a.css", destination: script("/app.tcl/a.css", "/app.tcl")},
		{match: "/panel/index.php", sent: "/panel/"},
		{match: "/panel/index.php", sent: "/panel/;.css"},
		{match: "/docs/start.html", sent: "/docs/", destination: Destination{File: "/docs/start.html"}},
		{match: "*.php", sent: "/missing.css", destination: script("/missing.css", "/index.php")},
	} {
		if step := s.meet(t, new(Directive)); !step.Applies {
			t.Errorf("%+v needs no login", s)
		}
	}
}

func TestMatcherLeavesAloneWhatNoReadingMakesItsOwn(t *testing.T) {
	for _, s := range []situation{
		{match: "/admin/*", sent: "/shop", rewritten: "/index.php"},
		{match: "/admin/*", sent: "/index.php/shop"},
		{match: "/admin/*", sent: "/shop;v=1/x"},
		{match: "/admin/*", sent: "/shop/100%25."},
		{match: "/admin/*", sent: "/other/admin/x", destination: Destination{Path: "/admin/x", Mounts: []string{"/other"}}},
		{match: "/export.php", sent: "/export.phpx/y"},
		{match: "*.php", sent: "/a.css", destination: Destination{File: "/a.css"}},
		{match: "*.php", sent: "/docs/", destination: Destination{File: "/docs/index.html"}},

		// What the operator has left out by name stays out, whatever answers it.
		{match: "!/index.php/s/*", sent: "/index.php/s/link"},
		{match: "!/open", sent: "/app/open", prefix: "/app"},
		{match: "!*.css", sent: "/a%20b.css"},
		{match: "!/status", sent: "/status", destination: script("/status", "/index.php")},
		{match: "/app/* !/app/docs/", sent: "/app/docs/"},
	} {
		if step := s.meet(t, new(Directive)); step.Applies {
			t.Errorf("%+v needs a login", s)
		}
	}
}

func TestPathThatIsPublicInEveryReadingPasses(t *testing.T) {
	for _, s := range []situation{
		{public: "/status", sent: "/status", rewritten: "/index.php"},
		{public: "/status", sent: "/status", destination: script("/status", "/index.php")},
		{public: "/health", sent: "/app/health", prefix: "/app"},
		{public: "/api/*", sent: "/api/branches/fix%2Flogin"},
		{public: "/api/*", sent: "/api/rooms/%23lobby"},
		{public: "/api/*", sent: "/api/100%25.pdf"},
		{public: "/api/*", sent: "/api/x;jsessionid=1"},
		{public: "/api/*", sent: "/api/proxy/https://example.org/"},
		{public: "/api/*", sent: "/app/api/a%2Fb", prefix: "/app"},
		{public: "/api/*", sent: "/api/export.php/x"},
		{public: "/index.php/s/*", sent: "/index.php/s/link"},
		{public: "*.css", sent: "/v1.2/my.phpdocs/a.css"},
		{public: "/Acme_Inc.", sent: "/Acme_Inc."},
		{publicFiles: "*.css", sent: "/a.css", destination: Destination{Exists: true}},
		{public: "/x", publicFiles: "/*", sent: "/x"},
	} {
		if step := s.meet(t, new(Directive)); !step.IsPublic {
			t.Errorf("%+v is not public: %s", s, step.WhyNotPublic)
		}
	}
}

func TestPathThatFitsAndIsNotPublicSaysWhy(t *testing.T) {
	for _, c := range []struct {
		situation
		why string
	}{
		{situation: situation{public: "/index.php", sent: "/secret", rewritten: "/index.php"}, why: ""},
		{situation: situation{public: "/app/*", sent: "/app/secret", prefix: "/app"}, why: ""},
		{situation: situation{public: "/status", sent: "/status", rewritten: "/a/..;/b"}, why: "dot segment"},
		{
			situation: situation{public: "/status", sent: "/status", rewritten: "/secret;.css"},
			why:       `rewritten to "/secret;.css"`,
		},
		{situation: situation{public: "/api/*", sent: "/api/..%2fadmin"}, why: "dot segment"},
		{situation: situation{public: "/api/*", sent: "/api/%252e%252e/admin"}, why: "dot segment"},
		{situation: situation{public: "/api/*", sent: "/api/..%2520/admin"}, why: "dot segment"},
		{situation: situation{public: "/api/*", sent: "/api/%25u002e./admin"}, why: "dot segment"},
		{situation: situation{public: "/api/*", sent: "/api/a%0Ab"}, why: "control character"},
		{situation: situation{public: "/api/*", sent: "/api%2Fx"}, why: `read the path as "/api%2Fx"`},
		{
			situation: situation{public: "/api/*", sent: "/app%2Fv1/api/x", prefix: "/app%2Fv1"},
			why:       "prefix that was stripped",
		},
		{situation: situation{public: "*.css", sent: "/secret;.css"}, why: `read the path as "/secret"`},
		{situation: situation{public: "*.css", sent: "/secret%3F.css"}, why: `read the path as "/secret"`},
		{situation: situation{public: "*.css", sent: "/index.php/a.css"}, why: `runs the script "/index.php"`},
		{situation: situation{public: "*.css", sent: "/index.php.%20/a.css"}, why: `runs the script "/index.php"`},
		{situation: situation{public: "/i*.css", sent: "/index.php/a.css"}, why: `runs the script "/index.php"`},
		{
			situation: situation{
				public:      "*.css",
				sent:        "/index.phpa.css",
				destination: script("/index.phpa.css", "/index.php"),
			},
			why: `runs the script "/index.php"`,
		},
		{situation: situation{publicFiles: "*.css", sent: "/a.css"}, why: "has no `root`"},
		{
			situation: situation{publicFiles: "*.css", sent: "/a.css", destination: Destination{OnDisk: "/www/a.css"}},
			why:       `"/www/a.css" is not`,
		},
		{
			situation: situation{publicFiles: "*.css", sent: "/a%2Fb.css", destination: Destination{Exists: true}},
			why:       "encoded slash",
		},
		{
			situation: situation{publicFiles: "*.css", sent: "/a.css", destination: script("/a.css", "/index.php")},
			why:       `"/index.php" would answer`,
		},
		{
			situation: situation{publicFiles: "/skin/*", sent: "/skin/a.PHP", destination: Destination{Exists: true}},
			why:       "a script would answer",
		},
	} {
		step := c.meet(t, new(Directive))
		if !step.Applies || step.IsPublic {
			t.Errorf("%+v needs no login", c.situation)
		}
		if !strings.Contains(step.WhyNotPublic, c.why) || c.why == "" && step.WhyNotPublic != "" {
			t.Errorf("%+v: the reason is %q, want %q", c.situation, step.WhyNotPublic, c.why)
		}
	}
}

func TestScopeBesideARewrite(t *testing.T) {
	for s, want := range map[*situation]string{
		{sent: "/acme/x"}:                            "acme",
		{sent: "/acme/x", rewritten: "/index.php"}:   "acme",
		{sent: "/acme/x", rewritten: "/"}:            "acme",
		{sent: "/legacy/x", rewritten: "/globex/x"}:  "globex",
		{sent: "/acme;x/y", rewritten: "/index.php"}: "",
	} {
		step := s.meet(t, &Directive{Org: "{http.request.uri.path.0}"})
		isRefused := refusal.CodeOf(step.ScopeErr) == refusal.NoAccess
		if step.Scope.Org != want || isRefused != (want == "") {
			t.Errorf("%+v gives %q, %v", *s, step.Scope.Org, step.ScopeErr)
		}
	}
}
