package demo

import "slices"

// tenant is a customer with an IdP of its own.
type tenant struct {
	// Connection is its name in the Caddyfile.
	Connection string
	Name       string
	// Shows says what its users demonstrate.
	Shows string
	Users []user
}

// user is a fictional person at an IdP.
type user struct {
	Name, Email string
	// Rule is the one thing that they show.
	Rule       string
	Attributes []attribute
}

type attribute struct {
	Name   string
	Values []string
}

// find returns the user with an address, or nil.
func (t *tenant) find(email string) *user {
	if i := slices.IndexFunc(t.Users, func(u user) bool { return u.Email == email }); i >= 0 {
		return &t.Users[i]
	}
	return nil
}

func groups(values ...string) []attribute { return []attribute{{Name: "groups", Values: values}} }

var initech = &tenant{
	Connection: "initech",
	Name:       "Initech IdP",
	Shows:      "One company with ordinary directory groups. Start here.",
	Users: []user{
		{
			Name:       "Iris Admin",
			Email:      "iris@initech.example",
			Rule:       "In two groups that give roles: she has both, and admin is the higher.",
			Attributes: groups("Domain Users", "App Admins", "Engineering"),
		},
		{
			Name:       "Sam Staff",
			Email:      "sam@initech.example",
			Rule:       "An ordinary user: /admin requires a role that he lacks.",
			Attributes: groups("Domain Users", "Sales"),
		},
		{
			Name:       "Connie Contractor",
			Email:      "connie@initech.example",
			Rule:       "No group of hers gives a role. She can still open what requires none.",
			Attributes: groups("Contractors"),
		},
	},
}

var acme = &tenant{
	Connection: "acme",
	Name:       "Acme IdP",
	Shows:      "A customer with two sites: a role at each, the chooser and the console.",
	Users: []user{
		{
			Name:       "Ada Admin",
			Email:      "ada@acme.example",
			Rule:       "A role and a group at one site, and a global group.",
			Attributes: groups("acme:admin", "acme:engineering", "staff"),
		},
		{
			Name:       "Tess Tester",
			Email:      "tess@acme.example",
			Rule:       "A tester: /admin requires a role that she lacks.",
			Attributes: groups("acme:tester"),
		},
		{
			Name:       "Casey Chooser",
			Email:      "casey@acme.example",
			Rule:       "A different role in each of two organizations, so Caddy asks which.",
			Attributes: groups("acme:tester", "acme-labs:admin"),
		},
		{
			Name:       "Max Manager",
			Email:      "max@acme.example",
			Rule:       "A site manager: admin at every Acme site, and never at Globex.",
			Attributes: groups("admin"),
		},
		{
			Name:       "Eve Overreach",
			Email:      "eve@acme.example",
			Rule:       "Acme’s IdP claims that she is an admin at Globex. Caddy drops that.",
			Attributes: groups("acme:tester", "globex:admin"),
		},
		{
			Name:       "Zoë Ünicode",
			Email:      "zoe@acme.example",
			Rule:       "Her name is percent-encoded in a header, and whole in the JWT.",
			Attributes: groups("acme:tester"),
		},
		{
			Name:       "Olive Owner",
			Email:      "olive@acme.example",
			Rule:       "The account owner: she approves new site managers under Members.",
			Attributes: groups("acme:account_manager"),
		},
		{
			Name:  "Ivy Invitee",
			Email: "ivy@acme.example",
			Rule:  "Refused until Ada or Max invites her address under Members.",
		},
	},
}

var globex = &tenant{
	Connection: "globex",
	Name:       "Globex IdP",
	Shows:      "Accounts inside an organization, policies and NO_ACCESS.",
	Users: []user{
		{
			Name:  "Gus Globex",
			Email: "gus@globex.example",
			Rule:  "ADMIN of the organization, which makes him EDITOR of its accounts.",
			Attributes: []attribute{
				{Name: "OrgAndRole", Values: []string{"DEMO-globex-ADMIN"}},
			},
		},
		{
			Name:  "Polly Policy",
			Email: "polly@globex.example",
			Rule:  "A VIEWER, with two policies in the production account.",
			Attributes: []attribute{
				{Name: "OrgAndRole", Values: []string{"DEMO-globex-VIEWER"}},
				{Name: "AccAndPolicyIds", Values: []string{"DEMO-production:deploy,read-logs"}},
			},
		},
		{
			Name:  "Dan Denied",
			Email: "dan@globex.example",
			Rule:  "An ADMIN too, but NO_ACCESS wins in the production account.",
			Attributes: []attribute{
				{Name: "OrgAndRole", Values: []string{"DEMO-globex-ADMIN"}},
				{Name: "AccAndRole", Values: []string{"DEMO-production-NO_ACCESS"}},
			},
		},
		{
			Name:  "Noah Nobody",
			Email: "noah@globex.example",
			Rule:  "The IdP knows him but grants nothing, so his login is refused.",
		},
	},
}
