package report

import (
	"cmp"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/review"
)

func printSites(t Table, sites []review.Site) {
	for _, site := range sites {
		t.heading("Site " + site.Name)
		t.item("Protected", strings.Join(site.Protected, " "))
		for _, rule := range site.Rules {
			who := cmp.Or(strings.Join(rule.Require, " and "), "any login")
			if rule.Except != "" {
				who += ", but not for " + rule.Except + " itself"
			}
			t.item("  "+rule.Path, "needs "+who)
		}
		t.item("Public", strings.Join(site.Public, " "))
		t.item("Open", strings.Join(site.Open, " "))
		t.item("Forward auth", strings.Join(site.Verifies, " "))
		if len(site.Protected)+len(site.Public)+len(site.Open)+len(site.Verifies) == 0 {
			t.Row("", "Serves only our endpoints, redirects or errors")
		}
	}
}
