package report

import (
	"cmp"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/review"
)

func printSite(t Table, site review.Site) {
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
	if len(site.PublicFiles) > 0 {
		t.item("Public files", strings.Join(site.PublicFiles, " ")+", if the file exists and is no script")
	}
	t.item("Open", strings.Join(site.Open, " "))
	for _, s := range site.Scripts {
		t.item("Script", s.Script+" may answer "+s.Path+" with no login")
	}
	for _, r := range site.Redirects {
		t.item("Redirect", r.Path+" to "+r.To+", with no login")
	}
	t.item("Refused", strings.Join(site.Refused, " "))
	t.item("Forward auth", strings.Join(site.Verifies, " "))
	t.item("Cannot tell", strings.Join(site.Unknown, " "))
}
