package review

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/caddyauth"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
)

var userPlaceholder = regexp.MustCompile(`\{http\.auth\.user\.([^{}"\\\s]*)\}`)

// jsonOf returns a module's options. Of one that is provisioned, the modules inside it are missing.
func jsonOf[T any](module T) []byte {
	text, _ := json.Marshal(module)
	return text
}

// checkNames finds the placeholders, roles and options that stand for nothing.
func (r *reviewer) checkNames(v *view) {
	foreign := slices.ContainsFunc(v.All(), givesPlaceholders)
	for _, n := range v.All() {
		text := jsonOf(n.Handler)
		var options struct {
			CacheControl string `json:"cache_control"`
		}
		if n.Kind == sites.Verify && json.Unmarshal(text, &options) == nil && options.CacheControl != "" {
			r.find(v, nil, "`cache_control` has no effect in `saml_verify`, which never sees the app's answer. Remove it, and set Cache-Control in the proxy that asks.")
		}
		if d := n.Directive; d != nil {
			r.checkRequired(v, d.Policy.Require, r.Directory.Reaching(d.Org.Literal(), d.Policy.Connections))
		}
		if proxy, ok := n.Handler.(*reverseproxy.Handler); ok {
			text = slices.Concat(text, jsonOf(proxy.Transport), jsonOf(proxy.DynamicUpstreams))
		}
		for _, m := range matchersAt(n) {
			var ours struct{ Require []access.Requirement }
			if text = append(text, jsonOf(m)...); isOurMatcher(m) && json.Unmarshal(jsonOf(m), &ours) == nil {
				r.checkRequired(v, ours.Require, r.Directory.All())
			}
		}
		for _, match := range userPlaceholder.FindAllSubmatch(text, -1) {
			if name := string(match[1]); !foreign && !pass.HasPlaceholder(name) {
				r.find(v, nil, "%s is not a placeholder, and is always empty. Write {http.auth.user.%s}, or {http.auth.user.attr.NAME} for an attribute.", match[0], nearest(name, pass.Placeholders))
			} else if name == "local" && !r.hasOneDomain(n) {
				r.find(v, nil, "{http.auth.user.local} is the same for ada@one.example and ada@two.example. Allow one domain with `email_domains` and one connection, or write {http.auth.user.id}.")
			}
		}
	}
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

// givers has, for each kind of requirement whose values the configuration lays down, what a map can give and how to get more.
var givers = map[string]struct {
	gives  func(*access.Directory, *access.Connection, grant.Map) []string
	remedy string
}{
	"role":        {rolesOf, "give it with `role NAME GROUP...` in the connection's `groups`; under `map groups`, list it in `roles`, with an `alias` if there are any"},
	"global_role": {globalRolesOf, "give it through `groups` or `map groups`, in a connection with `organizations *`"},
	"policy":      {policiesOf, "declare it in an `organization`, and give the connection `map org_account`"},
}

func (r *reviewer) checkRequired(v *view, requirements []access.Requirement, connections []*access.Connection) {
	for _, required := range requirements {
		if i := slices.IndexFunc(required.Values, func(value string) bool { return strings.HasSuffix(value, ",") }); i >= 0 && required.Kind != "role" {
			r.find(v, nil, "the %s %q ends with a comma. Separate the values of `require` with spaces.", required.Kind, required.Values[i])
		}
		giver, ok := givers[required.Kind]
		if !ok || len(connections) == 0 {
			continue
		}
		var given []string
		for _, c := range connections {
			for _, m := range c.Rules.Maps {
				given = append(given, giver.gives(r.Directory, c, m)...)
			}
		}
		for _, value := range required.Values {
			if slices.Contains(given, value) {
				continue
			}
			choice := "Remove it"
			if len(given) > 0 {
				choice = "Write " + nearest(value, given) + " if that is meant"
			}
			r.find(v, nil, "no connection there can give the %s %q. %s, or %s.", required.Kind, value, choice, giver.remedy)
		}
	}
}

func rolesOf(d *access.Directory, c *access.Connection, m grant.Map) []string {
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

func globalRolesOf(d *access.Directory, c *access.Connection, m grant.Map) []string {
	if _, scoped := m.(*grant.OrgAccount); scoped || !c.Rules.Reach.All() {
		return nil
	}
	return rolesOf(d, c, m)
}

func policiesOf(d *access.Directory, c *access.Connection, m grant.Map) (policies []string) {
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
	return slices.MinFunc(slices.Sorted(slices.Values(names)), func(a, b string) int { return edits(word, strings.ToLower(a)) - edits(word, strings.ToLower(b)) })
}

// edits counts the letters that must be taken out of a and put in to make b.
func edits(a, b string) int {
	common := make([]int, len(b)+1)
	for i := range len(a) {
		diagonal := 0
		for j := range len(b) {
			if a[i] == b[j] {
				diagonal++
			}
			diagonal, common[j+1] = common[j+1], max(diagonal, common[j], common[j+1])
		}
	}
	return len(a) + len(b) - 2*common[len(b)]
}
