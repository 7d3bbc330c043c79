package migration

import (
	"fmt"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
)

// side tells a customer's two connections apart.
type side string

const (
	own        side = "own"
	enterprise side = "big"
)

var sides = []side{own, enterprise}

func (s side) other() side {
	if s == own {
		return enterprise
	}
	return own
}

// The organizations of each customer, without the customer's prefix.
const (
	// hq is reached by both connections.
	hq = "hq"
	// lab is reached by the customer's own connection, and by the enterprise's unless it has left.
	lab = "lab"
	// annex is the enterprise's alone.
	annex = "annex"
	// noOrg is a route that names no organization, or the list of site managers.
	noOrg = ""
)

var orgs = []string{hq, lab, annex}

// The modes of an enterprise.
const (
	disabled = "disabled"
	trial    = "trial"
	enforced = "enforced"
)

var modes = []string{disabled, trial, enforced}

// customer is the configuration of one tenant: a connection of its own, and an enterprise with another.
type customer struct {
	name string
	mode string
	// labLeft takes lab out of the enterprise.
	labLeft bool
	// everywhere gives the customer's own connection the reach `*`.
	everywhere bool
	// lowercase is lowercase_user, scim turns SCIM on, and scimGroups its option `groups`, at both connections.
	lowercase, scim, scimGroups bool
	// ownOptions are further lines for the customer's own connection.
	ownOptions string
}

func (c customer) String() string {
	return fmt.Sprintf("%s, lab left %t, everywhere %t, lowercase_user %t, SCIM's groups %t",
		c.mode, c.labLeft, c.everywhere, c.lowercase, c.scimGroups)
}

func (c customer) connection(s side) string { return c.name + "-" + string(s) }

func (c customer) subject(n name) string { return c.connection(n.side) + "|" + n.user }

func (c customer) address(local string) string { return local + "@" + c.name + ".example" }

func (c customer) scimToken(s side) string { return scimclient.Token + c.connection(s) }

// org returns the ID of one of the customer's organizations.
func (c customer) org(short string) string {
	if short == noOrg {
		return ""
	}
	return c.name + "-" + short
}

// scopes lists where the customer's people may get in. Only the reach `*` opens something outside the organizations.
func (c customer) scopes() []string {
	if c.everywhere {
		return append(slices.Clone(orgs), noOrg)
	}
	return orgs
}

// governs reports whether org is in the enterprise.
func (c customer) governs(org string) bool {
	return org == hq || org == annex || org == lab && !c.labLeft
}

// reaches reports whether the configuration gives org to a connection, dormant or not.
func (c customer) reaches(s side, org string) bool {
	if s == enterprise {
		return c.governs(org)
	}
	return c.everywhere || org == hq || org == lab
}

// serves reports whether a connection's logins count in org.
func (c customer) serves(s side, org string) bool {
	if s == enterprise {
		return c.governs(org) && c.mode != disabled
	}
	return c.reaches(own, org) && (c.mode != enforced || !c.governs(org))
}

// served lists the organizations in which a connection's logins count.
func (c customer) served(s side) []string {
	return slices.DeleteFunc(slices.Clone(orgs), func(org string) bool { return !c.serves(s, org) })
}

// options returns the customer's part of the global option. metadata is the path of the IdP's.
func (c customer) options(metadata string) string {
	var text strings.Builder
	for _, s := range sides {
		fmt.Fprintf(&text, "connection %s {\nidp_metadata %s\nmap groups\n", c.connection(s), metadata)
		fmt.Fprintf(&text, "email_domains %s.example\nowners %s\n", c.name, c.address("owner"))
		if s == own {
			reach := c.org(hq) + " " + c.org(lab)
			if c.everywhere {
				reach = "*"
			}
			fmt.Fprintf(&text, "organizations %s\n%s\n", reach, c.ownOptions)
		}
		if c.lowercase {
			text.WriteString("lowercase_user\n")
		}
		if c.scim {
			fmt.Fprintf(&text, "scim {\ntoken %s\n", c.scimToken(s))
			if c.scimGroups {
				text.WriteString("groups\n")
			}
			text.WriteString("}\n")
		}
		text.WriteString("}\n")
	}
	fmt.Fprintf(&text, "enterprise %s {\nconnection %s\n", c.name, c.connection(enterprise))
	fmt.Fprintf(&text, "mode %s\norganizations", c.mode)
	for _, org := range orgs {
		if c.governs(org) {
			text.WriteString(" " + c.org(org))
		}
	}
	return text.String() + "\n}\n"
}

// name is a user of one of a customer's connections, in one spelling.
type name struct {
	side side
	user string
}

func (n name) String() string { return string(n.side) + "|" + n.user }

// folded is the same for all spellings of a name.
func (n name) folded() name { return name{side: n.side, user: strings.ToLower(n.user)} }

// nameOf is the inverse of customer.subject. It is zero for "".
func nameOf(subject string) name {
	connection, user, _ := strings.Cut(subject, "|")
	_, s, _ := strings.Cut(connection, "-")
	return name{side: side(s), user: user}
}
