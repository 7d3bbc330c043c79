package review

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/caddyauth"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
)

var userPlaceholder = regexp.MustCompile(`\{http\.auth\.user\.([^{}"\\\s]*)\}`)

// checkNames finds the placeholders, roles and options that stand for nothing.
func (r *reviewer) checkNames(v *view) {
	othersGivePlaceholders := slices.ContainsFunc(v.All(), givesPlaceholders)
	for _, n := range v.All() {
		checkVerifyOptions(v, n)
		if d := n.Directive; d != nil {
			r.checkRequired(v, d.Policy.Require, r.Directory.Reaching(d.Org.Literal(), d.Policy.Connections))
		}
		for _, m := range matchersAt(n) {
			var matcher struct{ Require []access.Requirement }
			if sites.IsOurMatcher(m) && json.Unmarshal(jsonOf(m), &matcher) == nil {
				r.checkRequired(v, matcher.Require, r.Directory.All())
			}
		}
		for _, name := range userPlaceholdersAt(n) {
			if !othersGivePlaceholders && !pass.HasPlaceholder(name) {
				v.warn(nil,
					problemf("{http.auth.user.%s} is not a placeholder, and is always empty.", name),
					remedyf("Write {http.auth.user.%s}.", nearest(name, pass.Placeholders)),
					remedyf("For an attribute of that name, write {http.auth.user.attr.%s}.", name))
			} else if name == "local" && !r.hasOneDomain(n) {
				v.warn(nil,
					problemf("{http.auth.user.local} is the same for ada@one.example and ada@two.example."),
					remedyf("Allow one domain with `email_domains` and one connection."),
					remedyf("Or use {http.auth.user.id} in its place."))
			}
		}
	}
}

func checkVerifyOptions(v *view, n *sites.Node) {
	var options struct {
		CacheControl string `json:"cache_control"`
	}
	if n.Kind == sites.Verify && json.Unmarshal(jsonOf(n.Handler), &options) == nil && options.CacheControl != "" {
		v.warn(nil,
			problemf("`cache_control` has no effect in `saml_verify`, which never sees the app's answer."),
			remedyf("Remove it, and set Cache-Control in the proxy that asks."))
	}
}

// userPlaceholdersAt lists each X of {http.auth.user.X} in n's options and matchers.
func userPlaceholdersAt(n *sites.Node) (names []string) {
	options := jsonOf(n.Handler)
	if proxy, ok := n.Handler.(*reverseproxy.Handler); ok {
		options = slices.Concat(options, jsonOf(proxy.Transport), jsonOf(proxy.DynamicUpstreams))
	}
	for _, m := range matchersAt(n) {
		options = append(options, jsonOf(m)...)
	}
	for _, match := range userPlaceholder.FindAllSubmatch(options, -1) {
		names = append(names, string(match[1]))
	}
	return names
}

// hasOneDomain reports whether all users at n come through one connection, which may assert one domain.
func (r *reviewer) hasOneDomain(n *sites.Node) bool {
	reaching := r.Directory.Reaching("", nil)
	if d := n.Directive; d != nil {
		reaching = r.Directory.Reaching(d.Org.Literal(), d.Policy.Connections)
	}
	return len(reaching) == 1 && len(reaching[0].Domains) == 1
}

// givesPlaceholders reports whether n is a plug-in's authentication, which has user placeholders of its own.
func givesPlaceholders(n *sites.Node) bool {
	auth, ok := n.Handler.(*caddyauth.Authentication)
	return ok && auth.Providers["http_basic"] == nil && auth.ProvidersRaw["http_basic"] == nil
}

// giver knows one kind of requirement whose values the configuration lays down.
type giver struct {
	// gives lists the values that one map of a connection can give.
	gives func(*access.Directory, *connection.Connection, grant.Map) []string
	// givesAny, unless nil, reports whether a map passes on whatever values the IdP sends.
	givesAny func(grant.Map) bool
	// remedies say how to give another.
	remedies []remedy
}

var givers = map[string]giver{
	"role": {gives: rolesOf, remedies: []remedy{
		remedyf("To give it, add `role NAME GROUP...` to the connection's `groups`."),
		remedyf("Under `map groups`, list it in `roles`, with an `alias` if there are any."),
	}},
	"global_role": {gives: globalRolesOf, remedies: []remedy{
		remedyf("Give it through `groups` or `map groups`, in a connection with `organizations *`."),
	}},
	"group": {gives: declaredGroupsOf, givesAny: readsGroups, remedies: []remedy{
		remedyf("To read the IdP's groups, add `groups` to the connection."),
		remedyf("Under `map org_account`, declare the `group` in its `organization`."),
	}},
	"policy": {gives: policiesOf, remedies: []remedy{
		remedyf("To give it, declare it in an `organization`, and give the connection `map org_account`."),
	}},
}

// checkRequired finds the requirements that none of connections can meet.
// It never advises removing one, which would let more people in.
func (r *reviewer) checkRequired(v *view, requirements []access.Requirement, connections []*connection.Connection) {
	for _, required := range requirements {
		comma := slices.IndexFunc(required.Values, func(value string) bool { return strings.HasSuffix(value, ",") })
		if comma >= 0 && required.Kind != "role" {
			v.warn(nil,
				problemf("the %s %q ends with a comma.", required.Kind, required.Values[comma]),
				remedyf("Separate the values of `require` with spaces."))
		}
		giver, ok := givers[required.Kind]
		if !ok || len(connections) == 0 {
			continue
		}
		var given []string
		givesAny := false
		for _, c := range connections {
			for _, m := range c.Rules.Maps {
				given = append(given, giver.gives(r.Directory, c, m)...)
				givesAny = givesAny || giver.givesAny != nil && giver.givesAny(m)
			}
		}
		for _, value := range required.Values {
			if givesAny || slices.Contains(given, value) {
				continue
			}
			remedies := giver.remedies
			if len(given) > 0 {
				remedies = append([]remedy{remedyf("Write %s if that is meant.", nearest(value, given))}, remedies...)
			}
			v.warn(nil,
				problemf("no connection there can give the %s %q.", required.Kind, value),
				remedies[0], remedies[1:]...)
		}
	}
}

func rolesOf(d *access.Directory, c *connection.Connection, m grant.Map) []string {
	groups, ok := m.(*grant.Groups)
	if !ok || len(groups.Aliases) == 0 || d.Console && c.Delegable() {
		return m.Roles()
	}
	// Once there is an alias, only aliases give roles.
	return slices.DeleteFunc(slices.Clone(m.Roles()), func(role string) bool {
		return !slices.ContainsFunc(groups.Aliases, func(a grant.Alias) bool {
			name := strings.TrimSpace(a.To[strings.LastIndexByte(a.To, ':')+1:])
			return name == role || strings.Contains(name, "$")
		})
	})
}

func globalRolesOf(d *access.Directory, c *connection.Connection, m grant.Map) []string {
	if _, scoped := m.(*grant.OrgAccount); scoped || !c.Rules.Reach.All() {
		return nil
	}
	return rolesOf(d, c, m)
}

// readsGroups is true of `groups` and `map groups`.
func readsGroups(m grant.Map) bool {
	_, onlyDeclared := m.(*grant.OrgAccount)
	return !onlyDeclared
}

func declaredGroupsOf(d *access.Directory, c *connection.Connection, m grant.Map) (groups []string) {
	if readsGroups(m) {
		return nil
	}
	for id, org := range d.Catalog.Orgs {
		if c.Rules.Reach.Has(id) {
			groups = slices.AppendSeq(groups, maps.Keys(org.Groups))
		}
	}
	return groups
}

func policiesOf(d *access.Directory, c *connection.Connection, m grant.Map) (policies []string) {
	if _, ok := m.(*grant.OrgAccount); !ok {
		return nil
	}
	for _, account := range d.Catalog.Accounts {
		if c.Rules.Reach.Has(account.Org) {
			policies = append(policies, account.Policies...)
		}
	}
	for id, org := range d.Catalog.Orgs {
		if c.Rules.Reach.Has(id) {
			policies = append(policies, slices.Concat(slices.Collect(maps.Values(org.Groups))...)...)
		}
	}
	return policies
}

// nearest returns the name that the fewest edits make of word.
func nearest(word string, names []string) string {
	word = strings.ToLower(word)
	return slices.MinFunc(sortedSet(names), func(a, b string) int {
		return edits(word, strings.ToLower(a)) - edits(word, strings.ToLower(b))
	})
}

// edits counts the letters that must be taken out of a and put in to make b.
func edits(a, b string) int {
	// common[j] is the length of the longest sequence that a, as far as it has been read, shares with b[:j].
	common := make([]int, len(b)+1)
	for i := range len(a) {
		diagonal := 0
		for j := range len(b) {
			if a[i] == b[j] {
				diagonal++
			}
			above := common[j+1]
			common[j+1] = max(diagonal, common[j], above)
			diagonal = above
		}
	}
	return len(a) + len(b) - 2*common[len(b)]
}
