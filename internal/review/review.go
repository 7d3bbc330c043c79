// Package review says what a configuration's sites protect, and finds what in them is probably a mistake.
//
// It leads sample requests through the routes without serving any. A matcher that
// asks for more than the host and path is followed both ways.
package review

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/secret"
	"github.com/caddysaml/caddy-saml/internal/sso"
)

// Result is the review of a configuration.
type Result struct {
	Sites []Site
	// Warnings say what is wrong, and a remedy. Those about the options come first; the rest each name a site.
	Warnings []string
}

// reviewer is one review under way.
type reviewer struct {
	*sso.Setup
	views    []*view
	findings []string
	said     map[subject]bool
}

// subject is what a finding is about, so that it is made once however many requests show it.
type subject struct {
	view   *view
	node   *sites.Node
	format string
}

// Load reviews the options and app, which may be provisioned, in whole or in part, or only decoded.
// The error is the first fault that keeps a directive from loading.
func Load(app *caddyhttp.App, setup *sso.Setup, pairs []keys.Pair) (result Result, err error) {
	r, warnings := &reviewer{Setup: setup, said: map[subject]bool{}}, setup.Warnings(pairs)
	for _, site := range sites.Read(app) {
		for _, n := range site.All() {
			if err = cmp.Or(err, n.Fault); n.Directive != nil {
				warnings = append(warnings, setup.DirectiveWarnings(n.Directive)...)
				err = cmp.Or(err, setup.CheckDirective(n.Directive), n.Directive.ReadSecrets(secret.Expand))
			}
		}
		r.views = append(r.views, viewsOf(app, site, setup.Prefix)...)
	}
	for _, v := range r.views {
		result.Sites = append(result.Sites, v.describe())
	}
	if r.checkUsed() {
		r.checkReceivers()
		r.checkLogoutURL()
	}
	for _, v := range r.views {
		for _, check := range []func(*view){r.checkReached, r.checkOrigins, r.checkLogin, r.checkNames, r.checkErrors} {
			check(v)
		}
		for _, t := range v.trips() {
			for _, check := range []func(*view, trip){r.checkStripped, r.checkRewriteBefore, r.checkRewriteAround, r.checkRewriteAfter, r.checkScopes, r.checkCopies} {
				check(v, t)
			}
		}
	}
	result.Warnings = append(slices.Compact(slices.Sorted(slices.Values(warnings))), r.findings...)
	return result, err
}

// find adds a finding about n, unless there is one of its kind. With no n, only the same words count as the same.
func (r *reviewer) find(v *view, n *sites.Node, format string, args ...any) {
	text := v.name + ": " + fmt.Sprintf(format, args...)
	if about := (subject{v, n, format}); n == nil || !r.said[about] {
		r.said[about] = true
		if !slices.Contains(r.findings, text) {
			r.findings = append(r.findings, text)
		}
	}
}

// checkUsed reports whether anything asks who is signed in.
func (r *reviewer) checkUsed() bool {
	var names []string
	for _, v := range r.views {
		if slices.ContainsFunc(v.All(), func(n *sites.Node) bool {
			return n.Kind == sites.Gate || n.Kind == sites.Verify || slices.ContainsFunc(matchersAt(n), isOurMatcher)
		}) {
			return true
		}
		names = append(names, v.name)
	}
	if len(names) == 0 {
		names = []string{r.Hub.Host}
	}
	r.find(&view{name: some(names)}, nil, "nothing is protected, as no site has a `saml` directive. Add `saml` to each site that needs a login.")
	return false
}

// checkReached finds a directive for the whole site that stands behind the handlers that answer.
func (r *reviewer) checkReached(v *view) {
	if !v.gated && slices.ContainsFunc(v.Nodes, func(n *sites.Node) bool { return n.Kind == sites.Gate && sites.Always(n.Within) }) &&
		slices.ContainsFunc(v.trips(), func(t trip) bool { return !t.turnedAway() }) {
		r.find(v, nil, "nothing is protected, as every request is answered before `saml` runs. Move it to site level, outside any `route`.")
	}
}

// some joins the first few of items.
func some(items []string) string {
	const most = 4
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most-1], ", "), len(items)-most+1)
	}
	return strings.Join(items, ", ")
}
