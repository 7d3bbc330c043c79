// Package rights says who a person is, and what holds for them. It is pure: plain types, no store and no clock.
//
// A Person is a graph. Its nodes are Accounts, each one user of one connection in all spellings.
// Its edges are Links, which a SCIM rename or an enterprise makes. Four laws hold:
//
//  1. What takes access away follows every link. What gives access stays with one exact Name, unless a link passes it.
//  2. A connection acts only inside its reach. The operator acts everywhere.
//  3. What has ended stays ended.
//  4. A token or a stored grant is held in an organization, and outlives the connection that it was made through.
//
// Settle carries ends and removals along the links. It runs whenever a person is read, so the order of events makes no
// difference. Writers store its result, which so outlasts the link. Holds and Standing then answer for a credential.
package rights

import (
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
)

// Person is the records that one name leads to, and the configuration that they were read under.
type Person struct {
	// Accounts begins with the account of that name. Any that no link leads to are other people's.
	Accounts []*Account
	// Addresses has the record of each address that one of the names has.
	Addresses []*Address
	// Connections has every connection that an account or a removal names.
	Connections map[string]*Connection
	// Console is whether stored grants count.
	Console bool

	// The rest says what has changed since the records were read.
	Handovers []Handover
	Takeovers []Takeover
	Stripped  []Gift
	Retired   []Name
}

// Connection is a connection as it is configured, and as it is on record.
type Connection struct {
	// Connection reaches nothing if the name is not configured.
	*connection.Connection
	IsConfigured bool
	// Suspended is why none of its people counts for now, or nil.
	Suspended error
	Epochs
}

// Epochs are what was done to all the people of a connection at once.
type Epochs struct {
	// Revoked ends their credentials.
	Revoked Epoch `json:"revoked,omitempty"`
	// Erased begins a generation. The accounts, profiles and credentials of earlier ones do not count.
	Erased Epoch `json:"erased,omitempty"`
	// Cleared is the latest erasure that took the removals too.
	Cleared Epoch `json:"cleared,omitempty"`
	// Provided is an attribute that SCIM's groups have stood in for. In profiles from before ProvidedSince it is void.
	Provided      string `json:"provided,omitempty"`
	ProvidedSince Epoch  `json:"provided_since,omitempty"`
}

// Latest returns the highest of the epochs.
func (e Epochs) Latest() Epoch { return max(e.Revoked, e.Erased, e.ProvidedSince) }

// Account is what is kept about one user of one connection. Without Names, it tells nothing of who that is.
type Account struct {
	// ID is the AccountID of its names.
	ID         string `json:"-"`
	Connection string `json:"connection,omitempty"`
	// Generation is the connection's Erased when the account was written.
	Generation Epoch `json:"generation,omitempty"`
	// Since is when its names were last erased. Credentials and links from before are an earlier person's.
	Since Epoch   `json:"since,omitempty"`
	Names []*Name `json:"names,omitempty"`
	Ends  []End   `json:"ends,omitempty"`
	// Keep is when all that Since and Ends deny has expired anyway.
	Keep time.Time `json:"keep,omitzero"`
	// NamesKeep is when the names may be forgotten, if they have nothing but profiles.
	NamesKeep time.Time `json:"names_keep,omitzero"`
	Removals  []Removal `json:"removals,omitempty"`
	// FiledUnder has the keys of the addresses that its removals have followed it to.
	FiledUnder []string `json:"addresses,omitempty"`
	// TokensUntil is when the person's last token expires. Their profiles are kept that long.
	TokensUntil time.Time `json:"tokens_until,omitzero"`
}

// Name is one exact spelling of a user, and what was given to it.
type Name struct {
	Connection string `json:"-"`
	User       string `json:"user"`
	// SignedIn and Email outlast the profile that they come from.
	SignedIn bool   `json:"signed_in,omitempty"`
	Email    string `json:"email,omitempty"`
	// Unserved lists the organizations in which the connection has been dormant ever since it gave that address.
	Unserved []string `json:"unserved,omitempty"`
	// ProvisionedEmail is the address that SCIM gave. It links for taking alone.
	ProvisionedEmail string        `json:"provisioned_email,omitempty"`
	Grants           []StoredGrant `json:"grants,omitempty"`
	Links            []Link        `json:"links,omitempty"`
	// Pardons are the IDs of the removals that an owner has lifted for this name.
	Pardons []string `json:"pardons,omitempty"`

	// These are records of their own. Profile is zero for a name that has not signed in for long.
	Profile   Profile   `json:"-"`
	Provision Provision `json:"-"`
}

// Provision is what SCIM says of a name. It is zero for a connection without SCIM.
type Provision struct {
	// State is "provisioned", "deactivated" or "".
	State  string
	Groups []string
	// Deactivated names have no Groups. A Deleted user's are Deactivated too.
	Deactivated, Deleted bool
	// Left is true for a name that its user was renamed from. It is Reused once somebody has signed in under it since.
	Left, Reused bool
	// Refusal is why the name does not count for now, or nil.
	Refusal error
}

// Subject names the user across IdPs.
func (n *Name) Subject() string { return Subject(n.Connection, n.User) }

// Emails lists the addresses that the name has.
func (n *Name) Emails() []string {
	var emails []string
	for _, email := range []string{n.Email, n.ProvisionedEmail} {
		if email != "" {
			emails = union(emails, email)
		}
	}
	return emails
}

// NoteProfile copies from the profile what outlasts it.
func (n *Name) NoteProfile() {
	if !n.Profile.Exists() {
		return
	}
	n.SignedIn = true
	if n.Profile.Email != "" || !n.Profile.Issued.IsZero() { // else it holds only the denials of a refused login
		n.Email = n.Profile.Email
	}
}

// Name returns the name with that exact spelling, or nil.
func (a *Account) Name(user string) *Name {
	for _, n := range a.Names {
		if n.User == user {
			return n
		}
	}
	return nil
}

// Account returns the account of a subject in any spelling, or nil if it is not among those read.
func (p *Person) Account(subject string) *Account {
	id := AccountID(subject)
	for _, a := range p.Accounts {
		if a.ID == id {
			return a
		}
	}
	return nil
}

// Name returns the name of an exact subject, or nil if it is not among those read.
func (p *Person) Name(subject string) *Name {
	a := p.Account(subject)
	if a == nil {
		return nil
	}
	return a.Name(UserOf(subject))
}

// Linked lists the accounts that are one person with subject, beginning with its own.
func (p *Person) Linked(subject string) []*Account {
	return p.walk(subject, func(Link) bool { return true })
}

// LinkedIn lists the accounts that are one person with subject in org.
func (p *Person) LinkedIn(subject, org string) []*Account {
	return p.walk(subject, func(l Link) bool { return l.Renamed || slices.Contains(l.Orgs, org) })
}

// walk lists the account of subject, and those that the links for which follows is true lead to.
func (p *Person) walk(subject string, follows func(Link) bool) []*Account {
	found := []*Account{p.Account(subject)}
	for i := 0; i < len(found); i++ {
		for _, n := range found[i].Names {
			for _, l := range n.Links {
				if other := p.Account(l.Subject); other != nil && follows(l) {
					found = union(found, other)
				}
			}
		}
	}
	return found
}

// NamesOf lists the names of accounts.
func NamesOf(accounts []*Account) []*Name {
	var names []*Name
	for _, a := range accounts {
		names = append(names, a.Names...)
	}
	return names
}

// Spell returns a subject as it is written under the present configuration.
func (p *Person) Spell(subject string) string {
	c := p.Connections[ConnectionOf(subject)]
	if !c.Person.Lowercase {
		return subject
	}
	return Subject(c.Name, c.Person.Spell(UserOf(subject)))
}

// spellings lists the names that share all that subject was given: itself and, with lowercase_user, its other cases.
func (p *Person) spellings(subject string) []*Name {
	a := p.Account(subject)
	rules := p.Connections[a.Connection].Person
	user := rules.Spell(UserOf(subject))
	var names []*Name
	for _, n := range a.Names {
		if rules.Spell(n.User) == user {
			names = append(names, n)
		}
	}
	return names
}

// Epoch returns the epoch for a credential that is made now.
func (p *Person) Epoch() Epoch {
	var epoch Epoch
	for _, a := range p.Accounts {
		c := p.Connections[a.Connection]
		epoch = max(epoch, c.Revoked, c.Erased, a.Since)
		for _, e := range a.Ends {
			epoch = max(epoch, e.Epoch)
		}
	}
	return epoch
}

// NewPerson returns someone of whom nothing is on record but one login at a configured connection.
func NewPerson(c *connection.Connection, profile Profile) *Person {
	name := &Name{Connection: c.Name, User: profile.User, Profile: profile}
	name.NoteProfile()
	return &Person{
		Accounts:    []*Account{{ID: AccountID(profile.Subject()), Connection: c.Name, Names: []*Name{name}}},
		Connections: map[string]*Connection{c.Name: {Connection: c, IsConfigured: true}},
	}
}
