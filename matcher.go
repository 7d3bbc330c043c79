package caddysaml

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Matcher matches requests whose user meets every requirement; with none, any user whose login opens something.
// After a `saml` handler it goes by that handler's user and scope. Elsewhere
// it goes by the session's chosen or only organization. It starts no login.
type Matcher struct {
	Require []Requirement `json:"require,omitempty"`

	app     *App
	require []access.Requirement
	// index is its place in App.matchers.
	index int
}

// CaddyModule implements caddy.Module.
func (Matcher) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.matchers.saml", New: func() caddy.Module { return new(Matcher) }}
}

// Provision implements caddy.Provisioner.
func (m *Matcher) Provision(ctx caddy.Context) (err error) {
	m.require = requirementsOf(m.Require)
	for _, r := range m.require {
		if err := r.Check(); err != nil {
			return err
		}
	}
	m.app, err = appOf(ctx)
	if err != nil {
		return err
	}
	m.index = len(m.app.matchers)
	m.app.matchers = append(m.app.matchers, m.require)
	return nil
}

// MatchWithError implements caddyhttp.RequestMatcherWithError. A store that does not
// answer is an error, since "no match" could open a route that is guarded by `not`.
func (m *Matcher) MatchWithError(r *http.Request) (bool, error) {
	a := m.app
	q := requestOf(r)
	if q != nil && q.hasVerdict {
		return q.pass != nil && q.pass.Matches(m.index), nil
	}
	if a.ready() != nil {
		return false, caddyhttp.Error(http.StatusServiceUnavailable, a.unready())
	}
	origin, ours := a.setup.Origins.ForHost(r.Host)
	if !ours {
		return false, nil
	}
	if q == nil {
		q = new(request)
		q.Connections = a.keepSnapshot(r)
		const removeFromHeaders = false // a directive may yet need them
		q.Credentials.Read(r.Header, a.setup.Cookies, origin, removeFromHeaders)
	}
	found, err := a.callers.Find(r.Context(), q.queryAt(origin, now()))
	if code := refusal.CodeOf(err); code != "" && code != refusal.InvalidToken {
		return false, caddyhttp.Error(code.Status(), err)
	}
	directory := access.NewDirectory(q.Connections)
	return found != nil && gate.Matches(directory, gate.Who{Caller: found.Caller, At: now()}, m.require), nil
}

var _ caddyhttp.RequestMatcherWithError = (*Matcher)(nil)
