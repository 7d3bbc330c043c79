// Package directives tests the gate of the built binary among Caddy's other directives.
package directives

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
)

func TestMatrix(t *testing.T) {
	t.Setenv("OTEL_TRACES_EXPORTER", "none") // or `tracing` looks for a collector
	runMatrix(t, forms, "")
}

func TestMatrixWithPHP(t *testing.T) {
	runMatrix(t, phpForms, programs.StartFPM(t))
}

// A cell is a form in a layout, behind a gate. twin lacks the gate, and bare also lacks the form.
type cell struct {
	form
	layout            layout
	gated, twin, bare site
}

func runMatrix(t *testing.T, forms []form, fpm string) {
	for _, l := range layouts {
		t.Run(l.name, func(t *testing.T) {
			t.Parallel()
			s := newServer(t)
			s.fpm = fpm
			bare := s.add(l.site(form{}, noGate))
			var names []string
			var cells []cell
			for _, f := range forms {
				if f.behindGate && !l.gateFirst {
					continue
				}
				twin := s.add(l.site(f, noGate))
				for _, g := range f.gates() {
					names = append(names, f.directive+"/"+f.name+"/"+g.name)
					cells = append(cells, cell{form: f, layout: l, gated: s.add(l.site(f, g)), twin: twin, bare: bare})
				}
			}
			s.start()
			for i, c := range cells {
				t.Run(names[i], c.test)
			}
		})
	}
}

// protected returns the requests that need a login.
func (c cell) protected() []probe {
	prefix := c.layout.prefix
	probes := []probe{
		get(prefix + "/private/page?q=a%20b&q=2"),
		{method: http.MethodPost, path: prefix + "/private/page", body: "text=hello"},
		get(prefix + "/private/missing"),
		get(prefix + "/private/broken"),
	}
	paths := c.paths
	if !c.layout.gateFirst { // no gate can know of a later rewrite
		paths = slices.Concat(paths, c.aliases)
	}
	for _, path := range paths {
		probes = append(probes, get(prefix+path+"?include="+prefix+"/private/page"))
	}
	return probes
}

// isFor reports whether p asks for path, which is as a form gives it.
func (c cell) isFor(p probe, path string) bool {
	return path != "" && strings.HasPrefix(p.path, c.layout.prefix+path+"?")
}

func (c cell) test(t *testing.T) {
	defer func() {
		if t.Failed() {
			t.Logf("the site is:\n%s", c.gated.text)
		}
	}()
	stranger := c.gated.client(c.header...)
	member := c.gated.client(c.header...)
	plain := c.twin.client(c.header...)
	// The app's own cookies would make each request depend on those before.
	stranger.Jar = nil
	plain.Jar = nil

	open := get(c.layout.prefix + "/open/page?q=1")
	got := c.gated.send(stranger, open)
	got.wantLike(t, "a stranger's "+open.String(), c.twin.send(plain, open))
	got.wantUser(t, "a stranger's "+open.String(), "")

	probes := c.protected()
	without := make([]outcome, len(probes))
	for i, p := range probes {
		without[i] = c.twin.send(plain, p)
		got := c.gated.send(stranger, p)
		what := "a stranger's " + p.String()
		if !c.isFor(p, c.answers) || !got.like(without[i]) {
			got.wantRefused(t, what)
		}
		got.wantUser(t, what, "")
	}
	c.wantMeaningful(t, probes, without)

	c.gated.signIn(t, member, probes[0].path)
	member.Jar = gateCookies{CookieJar: member.Jar}
	for i, p := range probes {
		got := c.gated.send(member, p)
		what := "a user's " + p.String()
		got.wantUser(t, what, user)
		if got.Status < http.StatusBadRequest {
			got.wantPrivate(t, what)
		}
		if c.isFor(p, c.changes) {
			got.Body = ""
			without[i].Body = ""
		}
		got.wantLike(t, what, without[i])
	}
}

// wantMeaningful keeps a mistake in a form from making a cell that cannot fail.
func (c cell) wantMeaningful(t *testing.T, probes []probe, without []outcome) {
	t.Helper()
	if !slices.ContainsFunc(without, func(o outcome) bool { return strings.Contains(o.Body, secret) }) {
		t.Errorf("the site without saml serves nothing that needs protection: %s", without[0].Reply)
	}
	for _, o := range without {
		for _, a := range o.arrivals {
			if len(a.forgedHeaders()) != len(identityHeaders) {
				t.Errorf("without saml, only %s of the forged headers arrive", a.forgedHeaders())
			}
		}
	}
	if c.unseen {
		return
	}
	client := c.bare.client(c.header...)
	client.Jar = nil
	for i, p := range probes {
		bare := c.bare.send(client, p)
		if !bare.like(without[i]) || bare.Header.Get("Cache-Control") != without[i].Header.Get("Cache-Control") {
			return
		}
	}
	t.Error("the form changes no answer")
}
