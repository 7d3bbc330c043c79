// Package grant holds the rules that turn attributes into access. They are
// pure: the result depends on the configuration, the attributes and the
// login's organization, and never on the order of values.
package grant

import (
	"fmt"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Kind says what a Grant gives.
type Kind string

// The kinds of Grant.
const (
	Role      Kind = "role"
	Group     Kind = "group"
	UserGroup Kind = "user_group" // a declared group: it opens its organization and brings policies
	Policy    Kind = "policy"
	Deny      Kind = "deny"

	// withdrawn marks an account whose granted policies are no longer declared.
	withdrawn Kind = "withdrawn"
)

// Grant is a role, group or policy at a scope. Without Org it is global.
type Grant struct {
	Kind    Kind   `json:"kind"`
	Name    string `json:"name"`
	Org     string `json:"org,omitempty"`
	Account string `json:"account,omitempty"`
	// Attribute and Value are where a mapped grant came from.
	Attribute string `json:"attribute,omitempty"`
	Value     string `json:"value,omitempty"`
	// GrantedBy is who gave a stored grant.
	GrantedBy string `json:"granted_by,omitempty"`
	// NotIn lists the organizations in which a global role has been taken away.
	NotIn []string `json:"not_in,omitempty"`
}

// Map is one way of reading attributes.
type Map interface {
	// Roles lists the roles it can give, highest first.
	Roles() []string
	// apply adds the grants and warnings for the mapping's attributes. An error refuses the login.
	apply(*mapping) error
}

// Rules are one connection's maps, the organizations in which they may grant, and what those declare.
type Rules struct {
	Maps    []Map
	Reach   Reach
	Catalog *Catalog
	// Provided is the attribute whose values come from SCIM's groups, and not from the assertion, or "".
	Provided string
	// providedUnnamed is set if their map names no attribute, so that they replace all the usual ones.
	providedUnnamed bool
}

// Result is the outcome of mapping.
type Result struct {
	Grants   []Grant
	Warnings []string
}

// maxWarnings keeps a flood of foreign values from flooding the log.
const maxWarnings = 20

// mapping is one run of the rules.
type mapping struct {
	Result
	rules      *Rules
	attributes Attributes
	loginOrg   string
	// lenient drops groups and policies that are not declared, where a login would be refused.
	lenient bool
	// warnings counts them all, also those beyond maxWarnings.
	warnings int
}

// Map reads the attributes of a login whose organization is loginOrg ("" for none).
func (r *Rules) Map(attributes Attributes, loginOrg string) (Result, error) {
	m := mapping{rules: r, attributes: attributes, loginOrg: loginOrg}
	err := m.run()
	return m.Result, err
}

// Remap reads the attributes of an earlier login under the present rules. A
// withdrawn group or policy is dropped; any other fault leaves no grants.
func (r *Rules) Remap(attributes Attributes, loginOrg string) []Grant {
	m := mapping{rules: r, attributes: attributes, loginOrg: loginOrg, lenient: true}
	if m.run() != nil {
		return nil
	}
	return m.Grants
}

// run fills m.Result. After an error it has no grants.
func (m *mapping) run() error {
	for _, each := range m.rules.Maps {
		if err := each.apply(m); err != nil {
			m.Grants = nil
			return err
		}
	}
	m.keepLowestGlobalRole()
	if more := m.warnings - maxWarnings; more > 0 {
		m.Warnings = append(m.Warnings, fmt.Sprintf("and %d more warnings", more))
	}
	return nil
}

func (m *mapping) warn(format string, args ...any) {
	m.warnings++
	if m.warnings <= maxWarnings {
		m.Warnings = append(m.Warnings, fmt.Sprintf(format, args...))
	}
}

// inReach reports whether the connection may grant in org. If not, it warns that the value is dropped.
func (m *mapping) inReach(org, attribute, value string) bool {
	ok := m.rules.Reach.Has(org)
	if !ok {
		m.warn("%s value %.200q is dropped: organization %.200q is outside this connection's reach", attribute, value, org)
	}
	return ok
}

// undeclared returns err at a login. It returns nil for a session that has outlived a declaration.
func (m *mapping) undeclared(err *refusal.Error) error {
	if m.lenient {
		return nil
	}
	return err
}

// keepLowestGlobalRole drops all global roles but the lowest, with a warning, where grants decide who enters.
func (m *mapping) keepLowestGlobalRole() {
	var global []string
	for _, g := range m.Grants {
		if g.IsGlobalRole() && !slices.Contains(global, g.Name) {
			global = append(global, g.Name)
		}
	}
	if len(global) < 2 || !m.rules.Restricts() {
		return
	}
	m.rules.rank(global)
	lowest := global[len(global)-1]
	m.warn("of the global roles %q only the lowest, %q, counts", global, lowest)
	m.Grants = slices.DeleteFunc(m.Grants, func(g Grant) bool { return g.IsGlobalRole() && g.Name != lowest })
}

// IsGlobalRole reports whether g is a role throughout its connection's reach.
func (g Grant) IsGlobalRole() bool { return g.Kind == Role && g.Org == "" }

// rank sorts roles in place, highest first: as each map lists them, in the order of the maps.
func (r *Rules) rank(roles []string) {
	if len(roles) < 2 {
		return
	}
	var order []string
	for _, each := range r.Maps {
		order = append(order, each.Roles()...)
	}
	slices.SortStableFunc(roles, func(a, b string) int { return slices.Index(order, a) - slices.Index(order, b) })
}

func (g Grant) String() string {
	where := "everywhere in reach"
	if g.Account != "" {
		where = "in account " + g.Account
	} else if g.Org != "" {
		where = "in " + g.Org
	}
	return fmt.Sprintf("%s %s %s", g.Kind, g.Name, where)
}
