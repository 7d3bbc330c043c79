package access

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
)

// Policy is what a route asks of a caller.
type Policy struct {
	// Connections, if not empty, are the only ones that count.
	Connections []string
	Require     []Requirement
	StepUp      StepUp
}

func (p *Policy) counts(who *Principal) bool {
	return len(p.Connections) == 0 || !who.Traits().HasConnection || slices.Contains(p.Connections, who.Connection.Name)
}

// And returns the policy that admits only those whom both do. It is a refusal if nobody could meet both.
func (p Policy) And(other Policy) (Policy, error) {
	var counted, possible bool
	p.Connections, counted = common(p.Connections, other.Connections)
	p.StepUp.Contexts, possible = common(p.StepUp.Contexts, other.StepUp.Contexts)
	if age := other.StepUp.MaxAge; p.StepUp.MaxAge == 0 || age > 0 && age < p.StepUp.MaxAge {
		p.StepUp.MaxAge = age
	}
	p.Require = slices.Concat(p.Require, other.Require)
	switch {
	case !counted:
		return p, refusal.New(refusal.Forbidden, "this request's saml directives have no connection in common").
			Fix("List one connection in all of them.")
	case !possible:
		return p, refusal.New(refusal.Forbidden, "this request's saml directives have no authn_context in common").
			Fix("List one class in all of them.")
	}
	return p, nil
}

// common intersects two lists, of which an empty one allows anything.
func common(a, b []string) (both []string, ok bool) {
	if len(a) == 0 || len(b) == 0 {
		return slices.Concat(a, b), true
	}
	both = slices.DeleteFunc(slices.Clone(a), func(item string) bool { return !slices.Contains(b, item) })
	return both, len(both) > 0
}

// Requirement is met by any one of its Values.
type Requirement struct {
	// Kind is one of requirementKinds.
	Kind string
	// Attribute is the name, for the kind "attribute".
	Attribute string
	Values    []string
}

// requirementKinds lists what can be required.
var requirementKinds = []string{"role", "global_role", "group", "policy", "attribute", "user", "email", "email_domain"}

// Check says what is wrong with r, if anything.
func (r Requirement) Check() error {
	if !slices.Contains(requirementKinds, r.Kind) {
		return fmt.Errorf("%s: it cannot be required; use one of: %s", r.Kind, strings.Join(requirementKinds, ", "))
	}
	if len(r.Values) == 0 || (r.Kind == "attribute") != (r.Attribute != "") {
		return errors.New("write `KIND VALUE...`, such as `role admin`, or `attribute NAME VALUE...`")
	}
	for _, value := range r.Values {
		switch {
		case r.Kind == "email" && (!mailbox.IsAddress(value) || strings.Contains(value, "*")):
			return fmt.Errorf("%q is not one address; write it like ada@example.com, or use email_domain", value)
		case r.Kind == "email_domain" && !mailbox.IsDomain(strings.TrimPrefix(value, "*.")):
			return fmt.Errorf("%q is not a domain; write it like example.com, or *.example.com for subdomains", value)
		}
	}
	return nil
}

// sameAddress ignores case, but does not take a look-alike such as the Kelvin sign for a letter.
func sameAddress(a, b string) bool {
	return strings.ToLower(a) == strings.ToLower(b) && strings.ToUpper(a) == strings.ToUpper(b) //nolint:staticcheck // EqualFold would
}

func (r Requirement) String() string {
	if r.Attribute != "" {
		return fmt.Sprintf("attribute %q %q", r.Attribute, r.Values)
	}
	return fmt.Sprintf("%s %q", r.Kind, r.Values)
}

// has returns what d holds of r's kind.
func (r Requirement) has(d *Decision) []string {
	switch r.Kind {
	case "role":
		return d.Roles
	case "global_role":
		if d.Principal.rules.Reach.All() {
			return d.GlobalRoles
		}
	case "group":
		return d.Groups
	case "policy":
		return d.Policies
	case "attribute":
		return d.Principal.Profile.Attributes.Get(r.Attribute)
	case "user":
		return []string{d.Principal.Profile.User}
	case "email":
		return []string{d.Principal.Profile.Email}
	case "email_domain":
		return []string{mailbox.Domain(d.Principal.Profile.Email)}
	}
	return nil
}

// Unmet returns the first requirement that d does not meet.
func (d *Decision) Unmet(requirements []Requirement) (Requirement, bool) {
	for _, r := range requirements {
		has := r.has(d)
		meets := func(v string) bool { return slices.Contains(has, v) }
		if r.Kind == "email" {
			meets = func(v string) bool { return sameAddress(has[0], v) }
		}
		if r.Kind == "email_domain" {
			meets = func(v string) bool { return DomainFits(has[0], v) }
		}
		if !slices.ContainsFunc(r.Values, meets) {
			return r, true
		}
	}
	if d.unlowered != nil { // viewing as a tester must open nothing that was closed
		return d.unlowered.Unmet(requirements)
	}
	return Requirement{}, false
}

// StepUp asks for a recent login, or one of a certain class. The zero StepUp asks for nothing.
type StepUp struct {
	MaxAge   time.Duration
	Contexts []string
}

// Unmet says how id falls short at now, or returns "". One of its statements must meet all of s.
func (s StepUp) Unmet(id people.Identity, now time.Time) string {
	for _, other := range id.OtherAuthn {
		if s.Unmet(people.Identity{Authenticated: other.Instant, AuthnContext: other.Context}, now) == "" {
			return ""
		}
	}
	if s.MaxAge > 0 && now.Sub(id.Authenticated) >= s.MaxAge {
		return fmt.Sprintf("expected authentication within %s, got one %s ago",
			s.MaxAge, now.Sub(id.Authenticated).Round(time.Second))
	}
	if len(s.Contexts) > 0 && !slices.Contains(s.Contexts, id.AuthnContext) {
		return fmt.Sprintf("expected an authentication context among %q, got %q", s.Contexts, id.AuthnContext)
	}
	return ""
}

func (s StepUp) asks() bool { return s.MaxAge > 0 || len(s.Contexts) > 0 }

// The limits keep a login's cookie small.
const (
	maxContexts      = 8
	maxContextLength = 200
)

// Check names the option that is wrong, if one is.
func (s StepUp) Check() error {
	if s.MaxAge != 0 && s.MaxAge < time.Second {
		return option.Bad("max_auth_age", "it must be at least 1s, or no login could meet it")
	}
	unusable := func(class string) bool {
		return class == "" || len(class) > maxContextLength || strings.ContainsFunc(class, func(r rune) bool {
			return r <= ' ' || r > '~'
		})
	}
	if len(s.Contexts) > maxContexts || slices.ContainsFunc(s.Contexts, unusable) {
		return option.Bad("authn_context", "give up to %d URIs of up to %d bytes each", maxContexts, maxContextLength)
	}
	return nil
}
