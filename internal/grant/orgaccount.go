package grant

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// The attributes that OrgAccount reads, and the roles in their values.
const (
	orgAndRole       = "OrgAndRole"
	loginRole        = "Role"
	orgAndUserGroups = "OrgAndUserGroups"
	accAndRole       = "AccAndRole"
	accAndPolicyIDs  = "AccAndPolicyIds"

	orgAdmin = "ADMIN"
	editor   = "EDITOR"
	viewer   = "VIEWER"
	noAccess = "NO_ACCESS"
)

var (
	orgRoles     = []string{orgAdmin, viewer, noAccess}
	accountRoles = []string{editor, viewer, noAccess}
)

// OrgAccount reads the five organization and account attributes.
type OrgAccount struct {
	Prefix     string
	IgnoreCase bool
}

// Roles implements Map.
func (*OrgAccount) Roles() []string { return []string{orgAdmin, editor, viewer} }

// entry is a value that has our prefix, split into the ID and the names after it.
type entry struct {
	attribute, value, id string
	names                []string
}

func (o *OrgAccount) apply(m *mapping) error {
	if err := o.checkNames(m.attributes); err != nil {
		return err
	}
	for _, step := range []struct {
		attribute string
		roles     []string // nil for a list
		add       func(*mapping, entry) error
	}{
		{attribute: orgAndRole, roles: orgRoles, add: addOrgRole},
		{attribute: orgAndUserGroups, roles: nil, add: addUserGroups},
		{attribute: accAndRole, roles: accountRoles, add: addAccountRole},
		{attribute: accAndPolicyIDs, roles: nil, add: addPolicies},
	} {
		entries, err := o.entries(m, step.attribute, step.roles)
		if err != nil {
			return err
		}
		for _, e := range entries {
			if err := step.add(m, e); err != nil {
				return err
			}
		}
	}
	if err := checkConflicts(m.Grants); err != nil {
		return err
	}
	return o.addLoginRole(m)
}

// checkNames refuses an attribute whose name is one of ours in another case. To skip it could skip a denial.
func (o *OrgAccount) checkNames(attributes Attributes) error {
	if o.IgnoreCase {
		return nil
	}
	for _, want := range []string{orgAndRole, loginRole, orgAndUserGroups, accAndRole, accAndPolicyIDs} {
		for _, a := range attributes {
			for _, got := range []string{a.Name, a.Friendly} {
				if a.Name != want && a.Friendly != want && strings.EqualFold(got, want) {
					return refusal.New(refusal.AttributeCase, "expected the attribute name %q, got %q", want, got)
				}
			}
		}
	}
	return nil
}

// values returns an attribute's distinct values, whatever the case of its name. checkNames enforces the case.
func (o *OrgAccount) values(m *mapping, name string) []string {
	return sortedSet(m.attributes.GetFold(name), m.attributes.Get(name))
}

// entries parses PREFIX-ID-ROLE values, or with no roles PREFIX-ID:NAME,NAME values.
func (o *OrgAccount) entries(m *mapping, attribute string, roles []string) ([]entry, error) {
	var entries []entry
	for _, value := range o.values(m, attribute) {
		rest, ours := o.cutPrefix(value)
		if !ours {
			m.warn("%s value %.200q is dropped: its prefix is not %q", attribute, value, o.Prefix)
			continue
		}
		if !o.IgnoreCase && !strings.HasPrefix(value, o.Prefix) {
			return nil, refusal.New(refusal.AttributeCase,
				"expected the prefix %q in %s value %.200q", o.Prefix, attribute, value)
		}
		e := entry{attribute: attribute, value: value}
		rest, dashed := strings.CutPrefix(strings.TrimSpace(rest), "-")
		shape := "ID:NAME,NAME"
		if roles == nil {
			id, list, _ := strings.Cut(rest, ":")
			e.id = strings.TrimSpace(id)
			e.names = splitList(list, ",")
		} else {
			shape = "ID-" + strings.Join(roles, "|")
			if i := strings.LastIndex(rest, "-"); i >= 0 && slices.Contains(roles, strings.TrimSpace(rest[i+1:])) {
				e.id = strings.TrimSpace(rest[:i])
				e.names = []string{strings.TrimSpace(rest[i+1:])}
			}
		}
		if !dashed || !ValidID(e.id) || len(e.names) == 0 {
			return nil, refusal.New(refusal.MalformedGrant,
				"expected %s-%s, got %s value %.200q", o.Prefix, shape, attribute, value)
		}
		entries = append(entries, e)
	}
	return entries, nil
}

// cutPrefix returns value without the prefix, in any case. ours is false if a letter or digit
// follows it, as that makes it another prefix.
func (o *OrgAccount) cutPrefix(value string) (rest string, ours bool) {
	n := len(o.Prefix)
	if len(value) < n || !strings.EqualFold(value[:n], o.Prefix) {
		return "", false
	}
	next, _ := utf8.DecodeRuneInString(value[n:])
	return value[n:], !unicode.IsLetter(next) && !unicode.IsDigit(next)
}

// grant returns a Grant that names e as its source. The role NO_ACCESS becomes a Deny.
func (e entry) grant(kind Kind, name, org, account string) Grant {
	if kind == Role && name == noAccess {
		kind = Deny
	}
	return Grant{Kind: kind, Name: name, Org: org, Account: account, Attribute: e.attribute, Value: e.value}
}

func addOrgRole(m *mapping, e entry) error {
	if m.inReach(e.id, e.attribute, e.value) {
		m.Grants = append(m.Grants, e.grant(Role, e.names[0], e.id, ""))
	}
	return nil
}

func addUserGroups(m *mapping, e entry) error {
	if !m.inReach(e.id, e.attribute, e.value) {
		return nil
	}
	for _, name := range e.names {
		if _, ok := m.rules.Catalog.Orgs[e.id].Groups[name]; ok {
			m.Grants = append(m.Grants, e.grant(UserGroup, name, e.id, ""))
			continue
		}
		unknown := refusal.New(refusal.UnknownGroup, "organization %q declares no group %.200q", e.id, name)
		if err := m.undeclared(unknown); err != nil {
			return err
		}
	}
	return nil
}

// account returns the account that e names. It warns, and returns false, if that is not declared or not in reach.
func (m *mapping) account(e entry) (Account, bool) {
	account, ok := m.rules.Catalog.Accounts[e.id]
	if !ok {
		m.warn("%s value %.200q is dropped: no organization declares the account %q", e.attribute, e.value, e.id)
	}
	return account, ok && m.inReach(account.Org, e.attribute, e.value)
}

func addAccountRole(m *mapping, e entry) error {
	if account, ok := m.account(e); ok {
		m.Grants = append(m.Grants, e.grant(Role, e.names[0], account.Org, e.id))
	}
	return nil
}

func addPolicies(m *mapping, e entry) error {
	account, ok := m.account(e)
	if !ok {
		return nil
	}
	granted := false
	for _, name := range e.names {
		if slices.Contains(account.Policies, name) {
			granted = true
			m.Grants = append(m.Grants, e.grant(Policy, name, account.Org, e.id))
			continue
		}
		unknown := refusal.New(refusal.UnknownPolicy, "account %q declares no policy %.200q", e.id, name)
		if err := m.undeclared(unknown); err != nil {
			return err
		}
	}
	if !granted {
		// With all its policies withdrawn, the account must not fall back on the organization's wider role.
		m.Grants = append(m.Grants, e.grant(withdrawn, "", account.Org, e.id))
	}
	return nil
}

// checkConflicts refuses an account that has both a role and policies. The roles come first in grants.
func checkConflicts(grants []Grant) error {
	withRole := map[string]bool{}
	for _, g := range grants {
		if g.Account != "" && g.Attribute == accAndRole {
			withRole[g.Account] = true
		} else if g.Kind == Policy && withRole[g.Account] {
			return refusal.New(refusal.ConflictingGrants,
				"account %q has both %s and %s", g.Account, accAndRole, accAndPolicyIDs)
		}
	}
	return nil
}

// addLoginRole adds the attribute Role as a role in the login's organization, unless OrgAndRole has a value.
func (o *OrgAccount) addLoginRole(m *mapping) error {
	roles := o.values(m, loginRole)
	if len(roles) == 0 {
		return nil
	}
	if len(o.values(m, orgAndRole)) > 0 {
		m.warn("%s is ignored because %s has a value", loginRole, orgAndRole)
		return nil
	}
	for _, role := range roles {
		if !slices.Contains(orgRoles, role) {
			return refusal.New(refusal.MalformedGrant, "expected one of %q, got %s value %.200q", orgRoles, loginRole, role)
		}
	}
	if m.loginOrg == "" {
		return refusal.New(refusal.OrgRequired,
			"the attribute %s needs an organization, and the login named none in reach", loginRole).
			Fix("Have the IdP send the organization's ID as RelayState, or send OrgAndRole.")
	}
	for _, role := range roles {
		if m.inReach(m.loginOrg, loginRole, role) {
			m.Grants = append(m.Grants, entry{attribute: loginRole, value: role}.grant(Role, role, m.loginOrg, ""))
		}
	}
	return nil
}
