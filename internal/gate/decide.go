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
	var verdict Verdict
	for i := range steps {
		step := &steps[i]
		if step.Applies {
			verdict = c.add(step, verdict)
		}
		mayWait := step.Followed && c.scopeMayLiftDenial()
		if verdict.Denial != nil && !mayWait {
			return verdict
		}
	}
	verdict.Wait = verdict.Denial != nil
	return verdict
}

// chain is the state of one run of Decide: what the steps so far ask for, and what they forward.
type chain struct {
	directory *access.Directory
	Who
	// scope is the last one that a directive named. scopeErr is set if that could not be read from the request.
	scope    access.Scope
	scopeErr error
	// guards are the steps that need a login.
	guards     []*Step
	forwarding Forwarding
}

// scopeMayLiftDenial reports whether nothing is wrong yet but that no directive has named a scope.
func (c *chain) scopeMayLiftDenial() bool {
	return c.scope == (access.Scope{}) && c.scopeErr == nil && c.Err == nil
}

// add takes a step into the chain, and returns the verdict after it, given the one before.
func (c *chain) add(step *Step, before Verdict) Verdict {
	c.adoptScope(step)
	filled := step.Forwarding
	filled.Audience = step.Audience
	if step.Claims != nil {
		filled.Claims = step.Claims.claims
	}
	c.forwarding = c.forwarding.then(filled)
	if !step.IsPublic {
		c.guards = append(c.guards, step)
		if c.scopeErr != nil && before.Denial != nil {
			return before // the earlier denial, such as that a login is needed, says more
		}
		return c.judge(nil)
	}

	// A public path asks nothing, but the app is still told of a user who may enter its scope.
	var identified *access.Decision
	if c.Caller != nil && c.scopeErr == nil && !step.IsPreflight {
		identified = c.directory.Identify(c.Caller, &step.Policy, c.scope, c.At)
	}
	switch {
	case len(c.guards) == 0:
		return Verdict{Decision: identified, Forwarding: c.forwarding}
	case identified == nil:
		return before
	}
	return c.judge(step.Policy.Connections)
}

// adoptScope makes the scope that step names that of the directives after it, whether or not the path is public.
func (c *chain) adoptScope(step *Step) {
	switch {
	case step.ScopeErr != nil:
		c.scopeErr = step.ScopeErr
	case step.Scope.Org != "":
		c.scope = step.Scope
		c.scopeErr = nil
	case step.Scope.Account != "": // it stays in the organization that was named before, also by an account
		org := cmp.Or(c.scope.Org, c.directory.Catalog.Accounts[c.scope.Account].Org)
		c.scope = access.Scope{Org: org, Account: step.Scope.Account}
	}
}

// judge returns the verdict of all the guards together, in the current scope.
// Unless connections is empty, a login counts only if it also came through one of those.
func (c *chain) judge(connections []string) Verdict {
	verdict := Verdict{
		Policy:     access.Policy{Connections: connections},
		Forwarding: c.forwarding,
		Private:    !c.guards[len(c.guards)-1].Shared,
	}
	err := cmp.Or(c.scopeErr, c.Err)
	for _, guard := range c.guards {
		if err == nil {
			verdict.Policy, err = verdict.Policy.And(guard.Policy)
		}
	}
	if err != nil {
		verdict.Denial = &access.Denial{Error: refusal.From(err)}
		return verdict
	}

	decision, denial := c.directory.Decide(c.Caller, &verdict.Policy, c.scope, c.At)
	if denial == nil {
		denial = c.deniedThroughAnother(decision, verdict.Policy.Connections)
	} else if denial.Code == refusal.OrgRequired && c.Caller.Token != nil {
		denial.Error = denial.Fix(NameTheScope)
	}
	if denial != nil {
		verdict.Denial = denial
	} else {
		verdict.Decision = decision
	}
	return verdict
}

// deniedThroughAnother looks for NO_ACCESS on an identity that one guard counts, but that is not among those counted
// by all. That stops the request too. It returns nil if there is none.
func (c *chain) deniedThroughAnother(decision *access.Decision, countedByAll []string) *access.Denial {
	if decision.Org == "" {
		return nil
	}
	scope := access.Scope{Org: decision.Org, Account: decision.Account}
	for _, guard := range c.guards {
		if slices.Equal(guard.Policy.Connections, countedByAll) {
			continue
		}
		policy := &access.Policy{Connections: guard.Policy.Connections}
		if _, denial := c.directory.Decide(c.Caller, policy, scope, c.At); denial != nil {
			return denial
		}
	}
	return nil
}

// NameTheScope is the remedy for a token of several organizations at a directive that names none.
const NameTheScope = "Give the first `saml` directive an `org`, " +
	"or put the one that names it next to it in the same block, with a matcher of paths or hosts."

// Matches is the `saml` request matcher before any directive.
// With no requirements, it takes anyone whose login opens something.
func Matches(d *access.Directory, who Who, require []access.Requirement) bool {
	if who.Caller == nil {
		return false
	}
	directive := &Directive{Policy: access.Policy{Require: require}}
	step := Step{Directive: directive, Applies: true, IsPublic: len(require) == 0}
	if Decide(d, who, []Step{step}).Decision != nil {
		return true
	}
	return step.IsPublic && slices.ContainsFunc(who.Caller.Principals, func(p *access.Principal) bool {
		return p.Grants.OpensAny(p.Serves) || d.Console && p.IsOwner
	})
}
