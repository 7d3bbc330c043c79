// Package review says what a configuration's sites protect, and finds what in them is probably a mistake.
//
// It leads sample requests through the routes without serving any. A matcher that asks for more than the host and
// path is followed both ways. It does not look into the handlers of other modules. Of the disk, it asks only
// whether a `root` exists, and holds an index.php.
//
// A view is a site as some of its hosts see it, and has one sample for each path pattern. A sample has one trip for
// each way that its request can go. A trip is a list of hits: the handlers that the request meets.
package review

import (
	"cmp"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/secret"
	"github.com/caddysaml/caddy-saml/internal/sso"
)

// Routes are the routes to review, and what is known of the directives that cannot be found in them.
type Routes struct {
	// HTTP may be provisioned, in whole or in part, or only decoded.
	HTTP *caddyhttp.App
	// InNamedRoutes is how many `saml` and `saml_verify` directives the Caddyfile had in named routes.
	InNamedRoutes int
	// Enclosing has, for each directive that has been provisioned, the modules that it stands in.
	Enclosing []caddy.Module
}

// Result is the review of a configuration.
type Result struct {
	Sites []Site
	// Warnings say what is wrong, and a remedy. Those about the options come first; the rest each name a site.
	Warnings []string
}

// reviewer runs the checks that need the options, or more than one site.
type reviewer struct {
	*sso.Links
	Directory *access.Directory
	routes    Routes
	views     []*view
	warnings  *warnings
}

// Load reviews the options and the routes. The error is the first fault that keeps a directive or a matcher
// from loading.
func Load(routes Routes, options Options) (Result, error) {
	r := &reviewer{
		Links:     options.Links,
		Directory: access.NewDirectory(options.Connections),
		routes:    routes,
		warnings:  newWarnings(),
	}
	optionWarnings := options.warnings()
	var fault error
	for _, site := range sites.Read(routes.HTTP) {
		for _, n := range site.All() {
			fault = cmp.Or(fault, n.Fault, matcherFault(n))
			if d := n.Directive; d != nil {
				optionWarnings = append(optionWarnings, options.directiveWarnings(d)...)
				fault = cmp.Or(fault, d.CheckNames(options.Connections), d.ReadSecrets(secret.Expand))
			}
		}
		r.views = append(r.views, viewsOf(site, routes, r.Prefix, r.warnings)...)
	}
	r.checkSites()

	result := Result{Warnings: append(sortedSet(optionWarnings), r.warnings.texts...)}
	for _, v := range r.views {
		result.Sites = append(result.Sites, describe(v))
	}
	return result, fault
}

// checkSites runs every check, and adds what they find to r.warnings.
func (r *reviewer) checkSites() {
	lost := r.checkNamedRoutes()
	if slices.ContainsFunc(r.views, (*view).asksWho) {
		r.checkReceivers()
		r.checkLogoutURL()
	} else if !lost {
		r.warnUnused()
	}
	guarded := guardedUpstreams(r.views)
	for _, v := range r.views {
		checkHidden(v)
		checkReached(v)
		r.checkOrigins(v)
		r.checkLogin(v)
		r.checkNames(v)
		checkErrorHeaders(v, r.views)
		checkSubrouteErrors(v)
		checkFailures(v)
		checkSharedUpstreams(v, guarded)
		checkFallbacks(v)
		for _, t := range v.trips {
			checkStripped(v, t)
			checkRewriteBefore(v, t)
			checkRewriteAround(v, t)
			checkRewriteAfter(v, t)
			checkSecondWay(v, t)
			checkPublicScript(v, t)
			checkScriptAround(v, t)
			checkNotFile(v, t)
			checkRoot(v, t)
			r.checkScopes(v, t)
			checkCopies(v, t)
		}
	}
}

// sortedSet returns items in order, each once.
func sortedSet(items []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(items)))
}

// appendNew appends item unless list has it.
func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}
