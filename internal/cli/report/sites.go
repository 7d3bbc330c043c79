package report

import (
	"cmp"
	"slices"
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
		isForRule := func(c review.Condition) bool { return c.Path == rule.Path }
		if i := slices.IndexFunc(site.Conditions, isForRule); i >= 0 {
			who += ", depending on " + strings.Join(site.Conditions[i].On, " and ")
		}
		t.item("  "+rule.Path, "needs "+who)
	}
	t.item("Public", strings.Join(site.Public, " "))
	if len(site.PublicFiles) > 0 {
		t.item("Public files", strings.Join(site.PublicFiles, " ")+", if the file exists and is no script")
	}
	for _, idle := range site.IdleFiles {
		t.item("Public files", idle.Path+" opens nothing, as "+idle.Reason)
	}
	t.item("Open", strings.Join(site.Open, " "))
	for _, c := range site.Conditions {
		t.item("Depends", c.Path+" on "+strings.Join(c.On, " and "))
	}
	for _, s := range site.Scripts {
		t.item("Script", s.Script+" may answer "+s.Path+" with no login")
	}
	for _, r := range site.Redirects {
		t.item("Redirect", r.Path+" to "+r.To+", with no login")
	}
	t.item("Refused", strings.Join(site.Refused, " "))
	t.item("Forward auth", strings.Join(site.Verifies, " "))
	t.item("Cannot tell", strings.Join(site.Unknown, " "))
	if len(site.UnknownFallbacks) > 0 {
		t.item("Cannot tell", "whether a script of the proxied app answers for a missing file at "+
			strings.Join(site.UnknownFallbacks, " ")+"; if so, use `public_files`")
	}
}
