package caller

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/web"
)

// FuzzCookies holds that the upstream gets none of our cookies, and all others as net/http reads them.
func FuzzCookies(f *testing.F) {
	ours := secureCookie + "=" + strings.Repeat("a", 43)
	f.Add(ours, "")
	f.Add("a=1;"+ours+" ;b=\"2\"", ours)
	f.Add(";;=;"+secureCookie+" =x", "caddy-saml-login-x=1; caddy-samly=2")
	f.Add("", "Basic Og==")
	origin := web.Origin{Host: "app.example.com", Secure: true}
	names := NewCookies(origin)
	others := func(h http.Header) (pairs []string, anyOurs bool) {
		for _, c := range (&http.Request{Header: h}).Cookies() {
			if names.isOurs(c.Name) {
				anyOurs = true
			} else {
				pairs = append(pairs, c.Name+"="+c.Value)
			}
		}
		return pairs, anyOurs
	}
	f.Fuzz(func(t *testing.T, first, second string) {
		h := http.Header{"Cookie": {first, second}, "Authorization": {second}}
		before, _ := others(h)
		var c Credentials
		c.Read(h, names, origin, true)
		if after, anyOurs := others(h); anyOurs || !slices.Equal(before, after) {
			t.Errorf("%q became %q", before, h["Cookie"])
		}
		if kept := h["Authorization"] != nil; kept != (c.Token == "") {
			t.Errorf("Authorization is %q beside the token %q", h["Authorization"], c.Token)
		}
	})
}
