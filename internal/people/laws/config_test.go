package laws

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// There are three organizations, each with a connection of its name, and one enterprise.
const (
	acme    = "acme"
	initech = "initech"
	globex  = "globex"
	holding = "holding"

	domain = "corp.example"
)

var (
	allOrgs        = []string{acme, initech, globex}
	allConnections = [...]string{acme, initech, globex, holding}
)

// The roles show where they came from. An IdP sends viewer for an organization, and manager for its whole reach.
// An approved proposal and a SCIM group also give manager. Only the console gives the other two.
const (
	viewer         = "VIEWER"
	manager        = grant.Admin
	tester         = grant.Tester
	accountManager = "account_manager"
)

const (
	day         = 24 * time.Hour
	idleTimeout = 12 * time.Hour
	// shortLimit is less than the time between two steps.
	shortLimit = 30 * time.Second
)

// config is a configuration. Two that mean the same are equal.
type config struct {
	// connections are in the order of allConnections.
	connections [len(allConnections)]options
	mode        connection.Mode
	noConsole   bool
	endsIdle    bool
	// lowered is the kind of credential whose limit is shortLimit, if any.
	lowered kind
}

// options are those of one connection.
type options struct {
	absent bool
	// reach is separated by spaces. That of holding is its enterprise's.
	reach string
	// idp numbers the IdP, and accept is the second word of accept_idp.
	idp       int
	accept    string
	lowercase bool
	noDomains bool

	noSCIM             bool
	groups             bool
	requireProvisioned bool
}

func newConfig(mode connection.Mode) config {
	c := config{mode: mode}
	for _, org := range allOrgs {
		c.of(org).reach = org
	}
	c.of(holding).reach = "acme initech"
	return c
}

func (c *config) of(conn string) *options {
	return &c.connections[slices.Index(allConnections[:], conn)]
}

// reaches reports whether org is in a connection's reach, dormant or not.
func (c *config) reaches(conn, org string) bool {
	o := c.of(conn)
	return !o.absent && (o.reach == "*" || slices.Contains(strings.Fields(o.reach), org))
}

func (c *config) reachOf(conn string) []string {
	return slices.DeleteFunc(slices.Clone(allOrgs), func(org string) bool { return !c.reaches(conn, org) })
}

// serves reports whether a connection reaches org, and is not dormant there.
func (c *config) serves(conn, org string) bool {
	if !c.reaches(conn, org) {
		return false
	}
	if conn == holding {
		return c.mode != connection.Disabled
	}
	return c.mode != connection.Enforced || !c.reaches(holding, org)
}

// isSound reports whether none of a connection's options keeps its people out.
func (c *config) isSound(conn string) bool {
	o := c.of(conn)
	return !o.absent && !o.hasStrangeIdP() && (o.noSCIM || !o.requireProvisioned)
}

// hasStrangeIdP reports whether the IdP is one that accept_idp has not confirmed.
func (o *options) hasStrangeIdP() bool { return o.idp%2 == 1 }

// links reports whether two connections' users who share an address are linked in org.
func (c *config) links(a, b, org string) bool {
	vouches := func(conn string) bool {
		return c.reaches(conn, org) && !c.of(conn).noDomains && !c.of(conn).hasStrangeIdP()
	}
	return (a == holding) != (b == holding) && vouches(a) && vouches(b)
}

func (c *config) providesGroups(conn string) bool { return c.of(conn).groups && !c.of(conn).noSCIM }

// limit is the longest life of a kind of credential.
func (c *config) limit(of kind) time.Duration {
	if c.lowered == of {
		return shortLimit
	}
	return 30 * day
}

func (c *config) idpOf(conn string) *testidp.IdP {
	address := fmt.Sprintf("https://idp%d.%s.example", c.of(conn).idp, conn)
	provider := testidp.New(address, address+"/sso")
	provider.SLOURL = address + "/slo"
	return provider
}

// scimToken is another for each IdP.
func (c *config) scimToken(conn string) string {
	return fmt.Sprintf("%s-%032d", conn, c.of(conn).idp)
}

func (c *config) spec(t testing.TB, conn string) connection.Spec {
	o := c.of(conn)
	metadata := c.idpOf(conn).Metadata()
	spec := connection.Spec{
		Name:          conn,
		IdP:           connection.IdP{Metadata: metadata},
		Owners:        []string{ownerOf(conn).address()},
		LowercaseUser: o.lowercase,
		Maps: []grant.Map{
			&grant.Groups{Attribute: "groups", Reserved: grant.DefaultRoles()},
			&grant.OrgAccount{Prefix: "APP"},
		},
	}
	if conn == holding {
		spec.Enterprises = []connection.Enterprise{{Organizations: strings.Fields(o.reach), Mode: c.mode}}
	} else {
		spec.Organizations = strings.Fields(o.reach)
	}
	if !o.noDomains {
		spec.EmailDomains = []string{domain}
	}
	if o.accept != "" {
		spec.AcceptIdP = &connection.AcceptIdP{EntityID: metadata.EntityID, People: o.accept}
	}
	if !o.noSCIM {
		token, err := connection.NewSCIMToken(c.scimToken(conn))
		testenv.Must(t, err)
		spec.SCIM = &connection.SCIMSpec{
			Tokens:             []connection.SCIMToken{token},
			Groups:             o.groups,
			RequireProvisioned: o.requireProvisioned,
		}
	}
	return spec
}

// name is a subject, CONNECTION|user.
type name string

func nameAt(conn, user string) name { return name(conn + "|" + user) }

// ownerOf returns the account owner of a connection, who has no other name.
func ownerOf(conn string) name { return nameAt(conn, "owner-of-"+conn) }

func (n name) conn() string {
	conn, _, _ := strings.Cut(string(n), "|")
	return conn
}

func (n name) user() string {
	_, user, _ := strings.Cut(string(n), "|")
	return user
}

func (n name) folded() name { return name(strings.ToLower(string(n))) }

// human is what the product must find out: ada, Ada and ada2 may be one person, at any connection, and bo never is.
func (n name) human() string { return strings.TrimRight(n.folded().user(), "0123456789") }

func (n name) address() string { return n.folded().user() + "@" + domain }

// kind is a kind of credential.
type kind string

const (
	sessionKind    kind = "session"
	tokenKind      kind = "token"
	invitationKind kind = "invitation"
	proposalKind   kind = "proposal"
)
