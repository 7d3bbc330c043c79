package caddysaml

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/access"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/site"
	"github.com/caddysaml/caddy-saml/internal/token"
)

const (
	// maxPasses is how many routes and scopes are remembered for one visitor.
	maxPasses = 16
	// jwtMargin is the least life that a forwarded JWT has left, unless its session ends sooner.
	jwtMargin = time.Minute
)

// pass is a decision to let a visitor through, with everything that the upstream gets
// already encoded and signed. It never changes once made.
type pass struct {
	passKey
	until    time.Time
	decision *access.Decision
	identity token.Identity
	values   identityValues
	claims   passClaims
	jwt      string
}

type passKey struct {
	route    *route
	scope    access.Scope
	origin   site.Origin
	audience string // "" for the origin
	public   bool
}

// passClaims are the claims that are not part of the identity.
type passClaims struct {
	issuer, audience  string
	issuedAt, expires int64
}

func (p *pass) size() int {
	size := len(p.jwt) + 16*len(p.decision.Groups)
	for _, value := range p.values {
		size += len(value)
	}
	return size
}

func (v *visitor) cachedPasses() []*pass {
	if passes := v.passes.Load(); passes != nil {
		return *passes
	}
	return nil
}

// pass returns v's pass or why there is none. On a public path both may be nil.
func (rt *route) pass(v *visit, at access.Scope, public bool) (*pass, *access.Denial) {
	key := passKey{rt, at, v.origin, rt.audience, public}
	if rt.dynamicAudience {
		var err error
		if key.audience, err = v.repl.ReplaceOrErr(rt.audience, true, true); err != nil {
			return nil, &access.Denial{Error: refusal.New(refusal.NoAccess, "the JWT's audience: %v", err).Fix("Check `audience` in the route's `jwt` block.")}
		}
	}
	var caller *access.Caller
	if v.visitor != nil {
		for _, p := range v.visitor.cachedPasses() {
			if p.passKey == key && v.at.Before(p.until) {
				return p, nil
			}
		}
		caller = v.visitor.caller
	}

	// What is cached must not pin the request's memory.
	key.scope = access.Scope{Org: strings.Clone(at.Org), Account: strings.Clone(at.Account)}
	var decision *access.Decision
	var stop *access.Denial
	if !public {
		decision, stop = rt.app.directory.Decide(caller, &rt.policy, key.scope, v.at)
	} else if caller != nil {
		decision = rt.app.directory.Identify(caller, &rt.policy, key.scope, v.at)
	}
	if decision == nil {
		return nil, stop
	}
	p, err := rt.newPass(key, caller, decision, v.at)
	if err != nil {
		return nil, &access.Denial{Error: refusal.From(err)}
	}
	rt.app.remember(v.visitor, p)
	return p, nil
}

func (rt *route) newPass(key passKey, caller *access.Caller, d *access.Decision, at time.Time) (*pass, error) {
	p := &pass{passKey: key, until: d.Until, decision: d, identity: identityOf(caller, d)}
	p.values = rt.encode(&p.identity)
	claims := rt.app.issuer.Claims(p.identity, cmp.Or(key.audience, key.origin.String()), at, d.Principal.Expires)
	p.claims = passClaims{claims.Issuer, claims.Audience, claims.IssuedAt, claims.Expires}
	if renew := time.Unix(claims.Expires, 0).Add(-jwtMargin); claims.Expires < d.Principal.Expires.Unix() && renew.Before(p.until) {
		p.until = renew
	}
	if rt.jwtHeader == "" {
		return p, nil
	}
	signed, err := rt.app.issuer.Sign(claims)
	if p.jwt = signed; rt.jwtHeader == "Authorization" {
		p.jwt = "Bearer " + signed
	}
	return p, err
}

// remember may lose a pass to a concurrent call, which costs only a second signature.
func (a *App) remember(v *visitor, p *pass) {
	passes := slices.DeleteFunc(slices.Clone(v.cachedPasses()), func(old *pass) bool { return old.passKey == p.passKey })
	passes = append([]*pass{p}, passes[:min(len(passes), maxPasses-1)]...)
	v.passes.Store(&passes)
	a.visitors.Set(v.credential, v) // weighs it again
}

// identityOf has the lists whole.
func identityOf(caller *access.Caller, d *access.Decision) token.Identity {
	who := d.Principal
	id := token.Identity{
		Subject: who.Subject, User: who.Profile.User, Email: who.Profile.Email, Name: who.Profile.Name,
		Org: d.Org, Account: d.Account, Roles: d.Roles, Groups: d.Groups, Policies: d.Policies,
		Session: caller.Session.ID, Rescue: who.Identity.Rescue != nil,
	}
	if len(d.Roles) > 0 {
		id.Role = d.Roles[0]
	}
	if d.AsTester {
		id.ViewAs = grant.Tester
	}
	if caller.Token != nil {
		id.Session, id.Token = caller.Token.ID, true
	}
	return id
}
