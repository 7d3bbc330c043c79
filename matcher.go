package caddysaml

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Matcher matches requests whose user meets every requirement; with none, any signed-in user.
// After a `saml` handler it goes by that handler's user and scope. Elsewhere
// it goes by the session's chosen or only organization. It starts no login.
type Matcher struct {
	Require []Requirement `json:"require,omitempty"`

	app    *App
	policy access.Policy
}

// CaddyModule implements caddy.Module.
func (Matcher) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.matchers.saml", New: func() caddy.Module { return new(Matcher) }}
}

// Provision implements caddy.Provisioner.
func (m *Matcher) Provision(ctx caddy.Context) (err error) {
	if m.policy.Require, err = checkRequirements(m.Require); err == nil {
		m.app, err = appOf(ctx)
	}
	return err
}

// MatchWithError implements caddyhttp.RequestMatcherWithError. A store that does not
// answer is an error, since "no match" could open a route that is guarded by `not`.
func (m *Matcher) MatchWithError(r *http.Request) (bool, error) {
	a, state := m.app, stateOf(r)
	if state != nil && state.decided {
		if state.pass == nil {
			return false, nil
		}
		_, unmet := state.pass.decision.Unmet(m.policy.Require)
		return !unmet, nil
	}
	origin, ours := a.origins.ForHost(r.Host)
	if !ours {
		return false, nil
	}
	if err := a.ready(); err != nil {
		return false, caddyhttp.Error(http.StatusServiceUnavailable, err)
	}
	if state == nil {
		state = new(requestState)
		state.read(r.Header, a.cookies, origin, false)
	}
	v, err := a.findVisitor(r.Context(), &state.credentials, origin, now())
	if code := refusal.CodeOf(err); code != "" && code != refusal.InvalidToken {
		return false, caddyhttp.Error(code.Status(), err)
	}
	if v == nil || len(m.policy.Require) == 0 {
		return v != nil, nil
	}
	decision, _ := a.directory.Decide(v.caller, &m.policy, access.Scope{}, now())
	return decision != nil, nil
}

var _ caddyhttp.RequestMatcherWithError = (*Matcher)(nil)
