package gate

import (
	"cmp"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Who is what a request's credentials stand for.
type Who struct {
	// Caller is nil for nobody, and if Err says why the credentials could not be read.
	Caller *access.Caller
	Err    error
	At     time.Time
}

// Verdict is what all the directives so far make of a request.
// With neither Decision nor Denial, the request goes on without an identity.
type Verdict struct {
	// Decision is the one identity, in the one scope, that everything forwarded describes.
	Decision *access.Decision
	Denial   *access.Denial
	// Wait is true if the next directive may lift the Denial by naming a scope. It must then decide again.
	Wait bool
	// Policy is what the directives that need a login ask together.
	Policy     access.Policy
	Forwarding Forwarding
	// Private is whether the answer must be kept from shared caches.
	Private bool
}

// Decide lets one identity pass, in the scope that was named last, if every directive admits it there.
// A directive that names a scope must also admit the caller to that one.
func Decide(d *access.Directory, who Who, steps []Step) Verdict {
	c := chain{directory: d, Who: who}
	var v Verdict
	for i := range steps {
		s := &steps[i]
		if s.Applies {
			v = c.add(s, v)
		}
		if v.Denial != nil && (!s.Followed || !c.scopeMayLift()) {
			return v
		}
	}
	v.Wait = v.Denial != nil
	return v
}

// chain is what the directives so far have laid down.
type chain struct {
	directory *access.Directory
	Who
	scope      access.Scope
	unreadable error
	// guards are the steps that need a login.
	guards     []*Step
	forwarding Forwarding
}

func (c *chain) scopeMayLift() bool {
	return c.scope == (access.Scope{}) && c.unreadable == nil && c.Err == nil
}

// add returns the verdict after s, given the one before.
func (c *chain) add(s *Step, before Verdict) Verdict {
	c.bind(s)
	c.forwarding = c.forwarding.then(s.Forwarding)
	c.forwarding.Audience = s.Audience
	if !s.IsPublic {
		if c.guards = append(c.guards, s); c.unreadable != nil && before.Denial != nil {
			return before
		}
		return c.judge(nil)
	}
	var known *access.Decision
	if c.Caller != nil && c.unreadable == nil && !s.IsPreflight {
		known = c.directory.Identify(c.Caller, &s.Policy, c.scope, c.At)
	}
	switch {
	case len(c.guards) == 0:
		return Verdict{Decision: known, Forwarding: c.forwarding}
	case known == nil:
		return before
	}
	return c.judge(s.Policy.Connections)
}

// bind makes the scope that s names that of the directives after it, whether or not the path is public.
func (c *chain) bind(s *Step) {
	switch {
	case s.Unreadable != nil:
		c.unreadable = s.Unreadable
	case s.Scope.Org != "":
		c.scope, c.unreadable = s.Scope, nil
	case s.Scope.Account != "":
		c.scope = access.Scope{Org: cmp.Or(c.scope.Org, c.directory.Catalog.Accounts[c.scope.Account].Org), Account: s.Scope.Account}
	}
}

// judge applies all the guards at once. connections, unless empty, narrows who counts further.
func (c *chain) judge(connections []string) Verdict {
	v := Verdict{Policy: access.Policy{Connections: connections}, Forwarding: c.forwarding, Private: !c.guards[len(c.guards)-1].Shared}
	err := cmp.Or(c.unreadable, c.Err)
	for _, guard := range c.guards {
		if err == nil {
			v.Policy, err = v.Policy.And(guard.Policy)
		}
	}
	if err != nil {
		v.Denial = &access.Denial{Error: refusal.From(err)}
		return v
	}
	if v.Decision, v.Denial = c.directory.Decide(c.Caller, &v.Policy, c.scope, c.At); v.Denial != nil {
		if v.Denial.Code == refusal.OrgRequired && c.Caller.Token != nil {
			v.Denial.Error = v.Denial.Fix(NameTheScope)
		}
		return v
	}
	// NO_ACCESS stops a request through any identity that one of the guards counts.
	for _, guard := range c.guards {
		if at := (access.Scope{Org: v.Decision.Org, Account: v.Decision.Account}); at.Org != "" && !slices.Equal(guard.Policy.Connections, v.Policy.Connections) {
			if _, v.Denial = c.directory.Decide(c.Caller, &access.Policy{Connections: guard.Policy.Connections}, at, c.At); v.Denial != nil {
				v.Decision = nil
				break
			}
		}
	}
	return v
}

// NameTheScope is the remedy for a token of several organizations at a directive that names none.
const NameTheScope = "Give the first `saml` directive an `org`, or put the one that names it next to it in the same block, with a matcher of paths or hosts."

// Matches is the `saml` matcher before any directive. With no requirements, it takes anyone whose login opens something.
func Matches(d *access.Directory, who Who, require []access.Requirement) bool {
	if who.Caller == nil {
		return false
	}
	step := Step{Directive: &Directive{Policy: access.Policy{Require: require}}, Applies: true, IsPublic: len(require) == 0}
	if Decide(d, who, []Step{step}).Decision != nil {
		return true
	}
	return step.IsPublic && slices.ContainsFunc(who.Caller.Principals, func(p *access.Principal) bool {
		return p.Grants.OpensAny(p.Serves) || d.Console && p.IsOwner()
	})
}
