package access

import (
	"cmp"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/testkit/testconn"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

// holding has an organization's own connection, an enforced enterprise's, and one that reaches everywhere.
func holding(t *testing.T) *Directory {
	maps := []grant.Map{
		&grant.Groups{Attribute: "groups", Reserved: grant.DefaultRoles()},
		&grant.OrgAccount{Prefix: "P"},
	}
	domains := []string{"acme.example"}
	enterprise := connection.Enterprise{Organizations: []string{"a", "c"}, Mode: connection.Enforced}
	return NewDirectory(testconn.Snapshot(t, true,
		connection.Spec{Name: "own", Organizations: []string{"a", "b"}, EmailDomains: domains, Maps: maps},
		connection.Spec{Name: "big", Enterprises: []connection.Enterprise{enterprise}, EmailDomains: domains, Maps: maps},
		connection.Spec{Name: "staff", Organizations: []string{"*"}, Maps: maps}))
}

// ann has these groups, and the values of OrgAndRole among them.
func ann(via string, values ...string) *rights.Name {
	profile := people.Profile{
		Connection: via,
		User:       "ann",
		Email:      "ann@acme.example",
		Keep:       noon,
		Attributes: grant.Attributes{{Name: "groups", Values: values}, {Name: "OrgAndRole", Values: values}},
	}
	return &rights.Name{Connection: via, User: "ann", Profile: profile}
}

// personOf returns someone who has one name, as they read under d.
func personOf(d *Directory, n *rights.Name) *rights.Person {
	c := d.Named(n.Connection)
	p := rights.NewPerson(cmp.Or(c, &connection.Connection{Name: n.Connection}), n.Profile)
	p.Connections[n.Connection].IsConfigured = c != nil
	p.Console = d.Console
	p.Name(n.Subject()).Grants = n.Grants
	return p
}

// reading returns a view as it reads under a directory.
type reading func(*Directory) *people.View

func sessionOf(names ...*rights.Name) reading {
	return func(d *Directory) *people.View {
		v := &people.View{People: map[string]*rights.Person{}}
		for _, n := range names {
			v.People[n.Subject()] = personOf(d, n)
			v.Session.Identities = append(v.Session.Identities, people.Identity{
				Connection:    n.Connection,
				User:          n.User,
				Authenticated: noon.Add(-time.Hour),
				Expires:       noon.Add(time.Hour),
			})
		}
		return v
	}
}

func tokenOf(n *rights.Name, org string) reading {
	return func(d *Directory) *people.View {
		authorizations := []people.Authorization{{Org: org, Subject: n.Subject()}}
		return &people.View{
			People: map[string]*rights.Person{n.Subject(): personOf(d, n)},
			Token:  &people.Token{Expires: noon.Add(time.Hour), Authorizations: authorizations},
		}
	}
}

// outcome is the connection and roles that pass, or the code of the refusal.
func outcome(d *Directory, read reading, p Policy, org string) string {
	decision, denial := d.Decide(d.Caller(read(d)), &p, Scope{Org: org}, noon)
	if denial != nil {
		return string(denial.Code)
	}
	return decision.Principal.Connection.Name + " " + strings.Join(decision.Roles, ",")
}

func TestWhoPasses(t *testing.T) {
	given := ann("own", "b:tester")
	given.Grants = []rights.StoredGrant{
		{Org: "b", Role: grant.Admin, By: "own|boss"},
		{Org: "c", Role: grant.Admin, By: "own|boss"},
	}
	moved := ann("own", "admin")
	moved.Profile.Email = "ann@other.example"
	asTester := func(d *Directory) *people.View {
		v := sessionOf(ann("own", "admin"))(d)
		v.Session.AsTester = true
		return v
	}
	requires := func(kind, value string) Policy {
		return Policy{Require: []Requirement{{Kind: kind, Values: []string{value}}}}
	}
	for name, c := range map[string]struct {
		view      reading
		policy    Policy
		org, want string
	}{
		"a role": {
			view:   sessionOf(ann("own", "b:admin")),
			policy: Policy{},
			org:    "b",
			want:   "own admin",
		},
		"a group alone": {
			view:   sessionOf(ann("own", "b:red")),
			policy: Policy{},
			org:    "b",
			want:   "no_access",
		},
		"dormant": {
			view:   sessionOf(ann("own", "admin")),
			policy: Policy{},
			org:    "a",
			want:   "login_required",
		},
		"a connection that is gone": {
			view:   sessionOf(ann("gone", "admin")),
			policy: Policy{},
			org:    "b",
			want:   "login_required",
		},
		"an address outside the domains": {view: sessionOf(moved), policy: Policy{}, org: "b", want: "login_required"},
		"the newest identity": {
			view:   sessionOf(ann("staff", "tester"), ann("own", "admin")),
			policy: Policy{},
			org:    "b",
			want:   "staff tester",
		},
		"the newest that may": {
			view:   sessionOf(ann("staff", "tester"), ann("own", "admin")),
			policy: requires("role", "admin"),
			org:    "b",
			want:   "own admin",
		},
		"a denial through another": {
			view:   sessionOf(ann("staff", "admin"), ann("own", "P-b-NO_ACCESS")),
			policy: Policy{},
			org:    "b",
			want:   "no_access",
		},
		"a route's connections": {
			view:   sessionOf(ann("own", "admin")),
			policy: Policy{Connections: []string{"staff"}},
			org:    "b",
			want:   "login_required",
		},
		"global_role, everywhere": {
			view:   sessionOf(ann("staff", "admin")),
			policy: requires("global_role", "admin"),
			org:    "b",
			want:   "staff admin",
		},
		"global_role, in a tenant": {
			view:   sessionOf(ann("own", "admin")),
			policy: requires("global_role", "admin"),
			org:    "b",
			want:   "forbidden",
		},
		"a recent login": {
			view:   sessionOf(ann("own", "admin")),
			policy: Policy{StepUp: StepUp{MaxAge: 2 * time.Hour}},
			org:    "b",
			want:   "own admin",
		},
		"too old a login": {
			view:   sessionOf(ann("own", "admin")),
			policy: Policy{StepUp: StepUp{MaxAge: time.Hour}},
			org:    "b",
			want:   "login_required",
		},
		"the only organization":       {view: sessionOf(ann("big", "c:tester")), policy: Policy{}, want: "big tester"},
		"several organizations":       {view: sessionOf(ann("big", "tester")), policy: Policy{}, want: "org_required"},
		"a stored grant":              {view: sessionOf(given), policy: Policy{}, org: "b", want: "own admin,tester"},
		"a stored grant out of reach": {view: tokenOf(given, "c"), policy: Policy{}, org: "c", want: "no_access"},
		"as tester":                   {view: asTester, policy: Policy{}, org: "b", want: "own tester"},
		"as tester, opening nothing":  {view: asTester, policy: requires("role", "tester"), org: "b", want: "forbidden"},
		"a dormant token": {
			view:   tokenOf(ann("own", "admin"), "a"),
			policy: Policy{},
			org:    "a",
			want:   "own admin",
		},
		"a token elsewhere": {
			view:   tokenOf(ann("own", "admin"), "a"),
			policy: Policy{},
			org:    "b",
			want:   "token_not_authorized",
		},
		"a token at a step-up": {
			view:   tokenOf(ann("own", "admin"), "a"),
			policy: Policy{StepUp: StepUp{MaxAge: time.Hour}},
			org:    "a",
			want:   "forbidden",
		},
	} {
		if got := outcome(holding(t), c.view, c.policy, c.org); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}

	d := holding(t)
	d.Console = false
	if got := outcome(d, sessionOf(given), Policy{}, "b"); got != "own tester" {
		t.Errorf("a stored grant without the console: got %q", got)
	}
	if principals := d.Caller(tokenOf(given, "b")(d)).Principals; len(principals) > 0 {
		t.Errorf("a token without the console acts as %s", principals[0].Subject)
	}
}
