package caddysaml

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/assertion"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/person"
	"github.com/caddysaml/caddy-saml/internal/record"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/session"
)

// mapped is what a verified assertion means here.
type mapped struct {
	identity session.Identity
	profile  session.Profile
	grants   []grant.Grant
	warnings []string
}

// shortSession is the length below which an IdP's session end is probably a mistake.
const shortSession = 15 * time.Minute

// mapAssertion finds the user, their grants and the end of their session. org
// is the organization that the login named, if any. On an error the result holds what was found so far.
func (s *setup) mapAssertion(c *connection, a *assertion.Assertion, org string, at time.Time) (*mapped, error) {
	m := &mapped{warnings: a.Warnings}
	m.profile = session.Profile{Connection: c.Name, Attributes: person.Attributes(a), Org: org, Keep: at.Add(s.maxLifetime)}
	rules := person.Rules{
		Format:           formatURN(c.config.NameIDFormat),
		SubjectAttribute: c.config.SubjectAttribute,
		EmailAttribute:   c.config.EmailAttribute,
		NameAttribute:    c.config.NameAttribute,
	}
	who, err := rules.Identify(a.NameID, m.profile.Attributes)
	if err != nil {
		return m, err
	}
	m.profile.User, m.profile.Email, m.profile.Name = who.User, who.Email(), who.Name
	for _, address := range append(who.Emails, "") {
		if foreign := c.Foreign(who.User, address); foreign != "" {
			return m, refusal.New(refusal.EmailDomain, "expected an address in %q, got %q", c.Domains, foreign)
		}
	}

	m.identity = session.Identity{
		Key: record.NewID(), Connection: c.Name, User: who.User, NameID: a.NameID, SessionIndex: a.SessionIndex,
		Authenticated: authenticated(a, c.clockSkew, at), AuthnContext: a.AuthnContext, Expires: at.Add(s.lifetime),
	}
	if end := a.SessionNotOnOrAfter; !end.IsZero() && !c.config.IgnoreIdPExpiry {
		left := end.Sub(at)
		if left < time.Second { // accepting it would send the browser straight back to the IdP
			return m, refusal.New(refusal.Expired, "SessionNotOnOrAfter is %s, and it is now %s", end.UTC().Format(time.RFC3339), at.UTC().Format(time.RFC3339)).
				Fix("Correct the clock, lengthen sessions at the IdP, or set `ignore_idp_expiry`.")
		}
		if left < shortSession {
			m.warnings = append(m.warnings, fmt.Sprintf("the IdP ends this session in %s; set ignore_idp_expiry if that is not meant", left.Round(time.Second)))
		}
		m.identity.Expires = at.Add(min(left, s.maxLifetime))
	}

	if only := c.Serves.Listed(); org == "" && len(only) == 1 {
		m.profile.Org = only[0]
	}
	result, err := c.Rules.Map(m.profile.Attributes, m.profile.Org)
	m.grants, m.warnings = result.Grants, append(m.warnings, result.Warnings...)
	return m, err
}

// authenticated moves AuthnInstant onto our clock, so that a short max_auth_age
// can be met through an IdP whose clock is off by up to skew.
func authenticated(a *assertion.Assertion, skew time.Duration, at time.Time) time.Time {
	instant := a.AuthnInstant.Add(min(max(at.Sub(a.IssueInstant), -skew), skew))
	if instant.After(at) {
		return at
	}
	return instant
}

func (m *mapped) noGrants() *refusal.Error {
	names := make([]string, len(m.profile.Attributes))
	for i, a := range m.profile.Attributes {
		names[i] = a.Name
	}
	return refusal.New(refusal.NoGrants, "the %d grants of %q open nothing; the attributes are %q; warnings: %q", len(m.grants), m.profile.User, names, m.warnings)
}

func (c *connection) setMaps() error {
	seen := map[string]bool{}
	for _, config := range c.config.Maps {
		if (config.Groups == nil) == (config.OrgAccount == nil) {
			return badOption("map", "each needs exactly one of groups and org_account")
		}
		if o := config.OrgAccount; o != nil {
			if seen[""] {
				return badOption("map org_account", "it is repeated; keep one")
			}
			seen[""] = true
			c.Rules.Maps = append(c.Rules.Maps, &grant.OrgAccount{Prefix: cmp.Or(o.Prefix, "SPOTINST"), IgnoreCase: o.IgnoreCase})
			continue
		}
		groups, err := buildGroups(config.Groups)
		if err == nil && seen[groups.Attribute] {
			err = fmt.Errorf("the attribute %q is mapped twice; merge the two blocks", groups.Attribute)
		}
		if err != nil {
			return within("map groups", err)
		}
		seen[groups.Attribute] = true
		c.Rules.Maps = append(c.Rules.Maps, groups)
	}
	return nil
}

func buildGroups(config *GroupsMap) (*grant.Groups, error) {
	g := &grant.Groups{Attribute: cmp.Or(config.Attribute, "groups"), Reserved: config.Roles, Split: config.Split}
	if len(g.Reserved) == 0 {
		g.Reserved = grant.DefaultRoles()
	}
	for i, role := range g.Reserved {
		if !grant.ValidID(role) || strings.Contains(role, ":") || slices.Contains(g.Reserved[:i], role) {
			return nil, badOption("roles", "%q is repeated or has a comma or colon; list each role once, separated by spaces", role)
		}
	}
	for _, config := range config.Aliases {
		alias, err := buildAlias(config, g.Split)
		if err != nil {
			return nil, within("alias "+config.From, err)
		}
		g.Aliases = append(g.Aliases, alias)
	}
	return g, nil
}

var referencePattern = regexp.MustCompile(`\$\$|\$\{(\w+)\}|\$(\w+)`)

func buildAlias(config Alias, split string) (grant.Alias, error) {
	expression, isPattern := strings.CutPrefix(config.From, "~")
	switch {
	case expression == "" || config.To == "":
		return grant.Alias{}, errors.New("it needs a value and what it becomes")
	case !isPattern && split != "" && strings.Contains(config.From, split):
		return grant.Alias{}, fmt.Errorf("it can never match, because values are first split at %q; remove split", split)
	case !isPattern:
		return grant.Alias{Exact: config.From, To: config.To}, nil
	}
	pattern, err := regexp.Compile(expression)
	if err != nil {
		return grant.Alias{}, err
	}
	// Go expands an unknown reference to nothing, which would turn ${3}admin into a global role.
	for _, match := range referencePattern.FindAllStringSubmatch(config.To, -1) {
		name := match[1] + match[2]
		if n, err := strconv.Atoi(name); name != "" && (err != nil || n > pattern.NumSubexp()) && pattern.SubexpIndex(name) < 0 {
			return grant.Alias{}, fmt.Errorf("%s names no group of the pattern; write references like ${1}", match[0])
		}
	}
	return grant.Alias{Pattern: pattern, To: config.To}, nil
}

func buildCatalog(configs map[string]*Organization) (*grant.Catalog, error) {
	catalog := &grant.Catalog{Orgs: map[string]grant.Org{}, Accounts: map[string]grant.Account{}}
	for _, id := range sortedKeys(configs) {
		if err := declare(catalog, id, orZero(configs[id])); err != nil {
			return nil, within("organization "+id, err)
		}
	}
	return catalog, nil
}

func declare(catalog *grant.Catalog, id string, config *Organization) error {
	check := func(id string, policies []string) (err error) {
		for _, each := range append([]string{id}, policies...) {
			err = cmp.Or(err, checkID(each))
		}
		return err
	}
	org := grant.Org{DisplayName: config.DisplayName, Groups: map[string][]string{}}
	for _, account := range sortedKeys(config.Accounts) {
		policies := orZero(config.Accounts[account]).Policies
		err := check(account, policies)
		if other, taken := catalog.Accounts[account]; taken {
			err = fmt.Errorf("organization %q has it too; account IDs must be unique", other.Org)
		}
		if err != nil {
			return within("account "+account, err)
		}
		catalog.Accounts[account] = grant.Account{Org: id, Policies: policies}
	}
	for _, group := range sortedKeys(config.Groups) {
		org.Groups[group] = orZero(config.Groups[group]).Policies
		if err := check(group, org.Groups[group]); err != nil {
			return within("group "+group, err)
		}
	}
	catalog.Orgs[id] = org
	return checkID(id)
}
