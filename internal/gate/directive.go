// Package gate decides one request, through all the `saml` directives that it meets.
//
// It is pure. Meet turns a directive and the request's paths into a Step, and
// Decide turns the steps so far and the caller into one Verdict.
package gate

import (
	"net/url"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Directive is the block of one `saml` or `saml_verify`, checked.
type Directive struct {
	// ID is unique in a configuration.
	ID int
	// Policy says who may pass.
	Policy access.Policy
	// Org and Account name the scope. Either may be "".
	Org, Account Template
	// Public lists the paths that need no login. PublicFiles lists those that need none if they name a plain file.
	Public, PublicFiles []string
	// Preflight treats a CORS preflight as public, and as coming from nobody.
	Preflight  bool
	Forwarding Forwarding
	// AppCookies and AppLogout are patterns for the app's own session cookies and logout links.
	AppCookies, AppLogout []string
	// Shared is `cache_control upstream`: shared caches may keep the answer if the app's own headers allow it.
	Shared bool
	// Strip holds the headers that no client may send: its own, and those of every other directive.
	Strip header.Names
	// Followed is true if directives that may name a scope come next, with no other handler between.
	Followed bool
}

// Scoped reports whether d names an organization or an account.
func (d *Directive) Scoped() bool { return d.Org != "" || d.Account != "" }

// Facts answers what only the server can, about one request at one directive.
type Facts interface {
	// Matches reports whether the directive's matcher would take the request, were that its target.
	Matches(Target) (bool, error)
	// Destination says where the handlers after the directive would take the request. It may look at the disk.
	Destination() Destination
	// IsPreflight reports whether the request is a CORS preflight.
	IsPreflight() bool
	// Expand fills in placeholders as if the client had sent one URL, and it had become the other.
	// captures are the values that came from a regular expression. One that is empty gives "".
	Expand(template string, sent, current *url.URL) (value string, captures []string)
}

// Step is a directive as one request met it.
type Step struct {
	*Directive
	// Applies is false if the directive's matcher leaves the request alone.
	Applies bool
	// IsPublic is whether the directive asks for no login here.
	IsPublic bool
	// IsPreflight is whether that is because the request is a CORS preflight, and IsPublicFile because of `public_files`.
	IsPreflight, IsPublicFile bool
	// WhyNotPublic is for the log, where the path fits a public pattern and needs a login all the same.
	WhyNotPublic string
	// IsLogout is whether the request is for the app's own logout link. It is set even if the step does not apply.
	IsLogout bool
	// Scope is the organization and account that the directive names.
	Scope access.Scope
	// ScopeErr is set if the placeholders in `org` or `account` give no ID, or one that the app could read
	// differently. It is also set if those in the JWT's audience give nothing.
	ScopeErr error
	// Audience is that of Forwarding, filled in.
	Audience string
	// Claims is nil unless a claim of Forwarding has a placeholder of the request.
	Claims *RequestClaims
}

// Meet applies d's matcher, public paths and scope to a request. It fails only if the matcher does.
func (d *Directive) Meet(p Paths, f Facts) (Step, error) {
	step := Step{Directive: d, IsLogout: slices.ContainsFunc(d.AppLogout, p.isLink)}
	matching := matching{paths: p, facts: f}
	matched := matching.match()
	if matched == nil || matching.err != nil {
		return step, matching.err
	}
	step.Applies = true
	if d.Preflight && f.IsPreflight() {
		step.IsPreflight = true
		step.IsPublic = true
	} else {
		d.decidePublic(&step, p, f)
	}
	step.Scope, step.ScopeErr = d.resolveScope(p, matched, f)
	step.Claims = claimsFor(d.Forwarding.Claims, p, f)

	step.Audience = d.Forwarding.Audience
	if strings.Contains(step.Audience, "{") {
		step.Audience, _ = f.Expand(step.Audience, p.Sent.URL, p.Rewritten.URL)
		if step.Audience == "" {
			const detail = "the JWT's audience %s gave nothing"
			step.ScopeErr = refusal.New(refusal.NoAccess, detail, d.Forwarding.Audience).
				Fix("Check `audience` in the route's `jwt` block.")
		}
	}
	return step, nil
}

// resolveScope reads `org` and `account` from the URL that the matcher took.
func (d *Directive) resolveScope(p Paths, matched *url.URL, f Facts) (scope access.Scope, err error) {
	scope.Org, err = d.Org.resolve(p, matched, f)
	if err != nil {
		return scope, err
	}
	scope.Account, err = d.Account.resolve(p, matched, f)
	return scope, err
}
