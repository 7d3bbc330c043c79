package gate

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testconn"
)

// The model is written from the manual, and shares no rule with the code.

var (
	orgs    = []string{"a", "b", "c"}
	reaches = map[string][]string{"one": {"a", "b"}, "two": {"b", "c"}, "staff": orgs}
	noon    = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
)

// login has, in each organization, "admin", "tester", "denied" or nothing.
type login struct {
	connection string
	roles      map[string]string
	stale      bool
}

type rule struct {
	matches, public, unreadable bool
	org, role, header           string
	connections                 []string
	fresh                       bool
}

type world struct {
	logins []login
	rules  []rule
	// adjacent is whether nothing stands between the directives.
	adjacent bool
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func newWorld(r *rand.Rand) world {
	w := world{adjacent: r.IntN(2) == 0}
	names := []string{"one", "two", "staff"}
	for _, i := range r.Perm(3)[:r.IntN(4)] {
		l := login{connection: names[i], roles: map[string]string{}, stale: r.IntN(4) == 0}
		for _, org := range reaches[l.connection] {
			l.roles[org] = pick(r, "admin", "admin", "admin", "tester", "tester", "", "", "denied")
		}
		w.logins = append(w.logins, l)
	}
	for range 1 + r.IntN(4) {
		w.rules = append(w.rules, rule{
			matches:     r.IntN(5) > 0,
			public:      r.IntN(4) == 0,
			unreadable:  r.IntN(12) == 0,
			fresh:       r.IntN(6) == 0,
			org:         pick(r, "", "", "", "a", "b", "b", "c"),
			role:        pick(r, "", "", "admin"),
			header:      pick(r, "", "X-A", "X-B"),
			connections: pick(r, nil, nil, nil, []string{"one"}, []string{"one", "two"}, []string{"two", "staff"}),
		})
	}
	return w
}

func (r rule) counts(l login) bool {
	return r.connections == nil || slices.Contains(r.connections, l.connection)
}

func (w world) admits(r rule, l login, org string) bool {
	denied := slices.ContainsFunc(w.logins, func(other login) bool {
		return r.counts(other) && other.roles[org] == "denied"
	})
	role := l.roles[org]
	return r.counts(l) && !denied && role != "" && (r.role == "" || r.role == role) && (!r.fresh || !l.stale)
}

// guard is a directive that needs a login, with the scope that binds it: "" for none, and "?"
// for one that cannot be read.
type guard struct {
	rule
	bound string
}

// guards also returns the last scope that was named.
func (w world) guards() (guards []guard, bound string) {
	for _, r := range w.rules {
		if !r.matches {
			continue
		}
		bound = cmp.Or(r.org, bound)
		if r.unreadable {
			bound = "?"
		}
		if !r.public {
			guards = append(guards, guard{rule: r, bound: bound})
		}
	}
	return guards, bound
}

// directory has a connection for each of reaches.
var directory = sync.OnceValue(func() *access.Directory {
	maps := []grant.Map{
		&grant.Groups{Attribute: "groups", Reserved: grant.DefaultRoles()},
		&grant.OrgAccount{Prefix: "P"},
	}
	snapshot := connection.NewSnapshot(new(grant.Catalog), false)
	for name, reach := range reaches {
		c, err := connection.Build(connection.Spec{Name: name, Organizations: reach, Maps: maps}, testconn.Environment())
		if err == nil {
			snapshot, err = snapshot.With(c)
		}
		if err != nil {
			panic(err)
		}
	}
	return access.NewDirectory(snapshot)
})

func (w world) decide() Verdict {
	directory := directory()
	who := Who{At: noon}
	for _, l := range w.logins {
		attributes := grant.Attributes{{Name: "groups"}, {Name: "OrgAndRole"}}
		for org, role := range l.roles {
			if role == "denied" {
				attributes[1].Values = append(attributes[1].Values, "P-"+org+"-NO_ACCESS")
			} else if role != "" {
				attributes[0].Values = append(attributes[0].Values, org+":"+role, org+":in-"+org)
			}
		}
		profile := people.Profile{Connection: l.connection, User: "ann", Attributes: attributes, Keep: time.Now()}
		p := access.NewPrincipal(rights.NewPerson(directory.Named(l.connection), profile).Own(profile.Subject()))
		p.Expires = noon.Add(time.Hour)
		p.Identity.Authenticated = noon
		if l.stale {
			p.Identity.Authenticated = noon.Add(-time.Hour)
		}
		who.Caller = cmp.Or(who.Caller, new(access.Caller))
		who.Caller.Principals = append(who.Caller.Principals, p)
	}
	var steps []Step
	var v Verdict
	for i, r := range w.rules {
		d := &Directive{Policy: access.Policy{Connections: r.connections}, Forwarding: Forwarding{Headers: true}}
		d.Followed = w.adjacent && slices.ContainsFunc(w.rules[i+1:], func(later rule) bool { return later.org != "" })
		if r.role != "" {
			d.Policy.Require = []access.Requirement{{Kind: "role", Values: []string{r.role}}}
		}
		if r.fresh {
			d.Policy.StepUp.MaxAge = time.Minute
		}
		if r.header != "" {
			d.Forwarding.Extra = []Extra{{Name: r.header}}
		}
		step := Step{Directive: d, Applies: r.matches, IsPublic: r.public, Scope: access.Scope{Org: r.org}}
		if r.unreadable {
			step.ScopeErr = refusal.New(refusal.NoAccess, "unreadable")
		}
		steps = append(steps, step)
		v = Decide(directory, who, steps)
	}
	return v
}

// eachWorld fails unless check says that it had something to look at in at least 500 worlds.
func eachWorld(t *testing.T, check func(w world, v Verdict, fail func(string)) (looked bool)) {
	looked := 0
	for seed := range uint64(10_000) {
		w := newWorld(rand.New(rand.NewPCG(seed, 1)))
		v := w.decide()
		if check(w, v, func(why string) { t.Fatalf("seed %d: %s\n%+v\n%+v, %v", seed, why, w, v.Decision, v.Denial) }) {
			looked++
		}
	}
	if looked < 500 {
		t.Fatalf("only %d worlds had a bearing", looked)
	}
}

func (w world) loginOf(d *access.Decision) login {
	return w.logins[slices.IndexFunc(w.logins, func(l login) bool { return l.connection == d.Principal.Connection.Name })]
}

func TestNobodyPassesWhomADirectiveWouldRefuse(t *testing.T) {
	eachWorld(t, func(w world, v Verdict, fail func(string)) bool {
		guards, bound := w.guards()
		switch {
		case v.Wait:
			fail("a verdict waits for a directive that does not come")
		case len(guards) == 0 && v.Denial != nil:
			fail("a request that needs no login is refused")
		case len(guards) == 0 || v.Denial != nil:
			return false
		case v.Decision == nil || !v.Private:
			fail("a protected request goes on without an identity, or may be cached")
		}
		// A public directive at the end moves the request only if the user may enter its scope.
		last := guards[len(guards)-1].bound
		org := v.Decision.Org
		named := slices.ContainsFunc(w.rules, func(r rule) bool { return r.matches && r.public && r.org == org })
		if last != "" && org != last && org != bound && !named {
			fail("the request is in another scope than was named")
		}
		for _, g := range guards {
			if !w.admits(g.rule, w.loginOf(v.Decision), org) {
				fail("a directive refuses this identity in the final scope")
			}
			if g.bound != "" && !slices.ContainsFunc(w.logins, func(l login) bool { return w.admits(g.rule, l, g.bound) }) {
				fail("a directive refuses everyone in the scope that binds it")
			}
		}
		return len(guards) > 1
	})
}

func TestAllThatIsForwardedDescribesOneIdentityInOneScope(t *testing.T) {
	eachWorld(t, func(w world, v Verdict, fail func(string)) bool {
		if v.Decision == nil {
			return false
		}
		l := w.loginOf(v.Decision)
		org := v.Decision.Org
		want := []Field{{Name: "X-Subject", Value: l.connection + "|ann"}, {Name: "X-User", Value: "ann"}}
		if org != "" {
			want = append(want, Field{Name: "X-Org", Value: org}, Field{Name: "X-Role", Value: l.roles[org]},
				Field{Name: "X-Roles", Value: l.roles[org]}, Field{Name: "X-Groups", Value: "in-" + org})
		}
		got, _ := v.Forwarding.Fields(&token.Claims{Identity: IdentityOf(new(access.Caller), v.Decision)})
		if !slices.Equal(got, want) {
			fail(fmt.Sprintf("got the headers %v, want %v", got, want))
		}
		guards, _ := w.guards()
		for _, g := range guards {
			others := slices.DeleteFunc(slices.Clone(v.Forwarding.Extra), func(e Extra) bool { return e.Name == g.header })
			if g.header != "" && len(v.Forwarding.Extra)-len(others) != 1 {
				fail("a directive's header is not made from the final identity, once")
			}
		}
		return len(guards) > 1
	})
}

func TestWhoeverEveryDirectiveAdmitsPasses(t *testing.T) {
	eachWorld(t, func(w world, v Verdict, fail func(string)) bool {
		guards, org := w.guards()
		plain := !slices.ContainsFunc(w.rules, func(r rule) bool { return r.matches && (r.public || r.unreadable) })
		oneScope := !slices.ContainsFunc(guards, func(g guard) bool {
			return g.bound != org && (g.bound != "" || !w.adjacent)
		})
		admitted := slices.ContainsFunc(w.logins, func(l login) bool {
			return !slices.ContainsFunc(guards, func(g guard) bool { return !w.admits(g.rule, l, org) })
		})
		due := plain && oneScope && org != "" && admitted
		if due && v.Decision == nil {
			fail("an identity that every directive admits is refused")
		}
		return due
	})
}
