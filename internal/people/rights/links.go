package rights

import (
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
)

// The limits on a person. Past them, an address makes no further link.
const (
	// MaxHolders is how many users of one connection an address stands for.
	MaxHolders  = 100
	MaxAccounts = 256
)

// Link says that the name that has it and Subject are one person. The other name has one too.
type Link struct {
	Subject string `json:"subject"`
	// Renamed links two names that SCIM has given one user. It holds everywhere, and passes nothing.
	Renamed bool `json:"renamed,omitempty"`
	// Orgs are where a link between two connections holds.
	Orgs []string `json:"orgs,omitempty"`
	// Passes are those of Orgs in which Subject gets this name's tokens and stored grants.
	Passes []string `json:"passes,omitempty"`
	// Since is the person's epoch when the link was made.
	Since Epoch `json:"since,omitempty"`
}

// IsSpent is true for what is left of a link whose Subject has gone to another person. It has only the connection,
// and keeps Passes from going to anybody else there.
func (l Link) IsSpent() bool { return UserOf(l.Subject) == "" }

// carry returns what an end on one side of the link is on the other, and false if that is nothing.
func (l Link) carry(e End) (End, bool) {
	e.ByClock = e.ByClock || e.Epoch <= l.Since
	if l.Renamed || e.crossesWhole() {
		return e, true
	}
	e.Partial = true
	e.Extent = Extent{Orgs: filter(l.Orgs, e.Has)}
	return e, len(e.Orgs) > 0
}

// Address is what is kept about an e-mail address, in any case and across connections.
type Address struct {
	// Email is in the form of AnyCase.
	Email string `json:"-"`
	// Holders are the names that have it, oldest first. An entry may outlast its reason.
	Holders  []Holder  `json:"holders,omitempty"`
	Removals []Removal `json:"removals,omitempty"`
}

// Holder is a name that has an address. Until is zero for one that is kept for good.
type Holder struct {
	Subject string    `json:"subject"`
	Until   time.Time `json:"until,omitzero"`
}

// Address returns the record of an address, or nil if it is not among those read.
func (p *Person) Address(email string) *Address {
	email = AnyCase(email)
	for _, address := range p.Addresses {
		if address.Email == email {
			return address
		}
	}
	return nil
}

func (a *Address) lists(subject string) bool {
	return slices.ContainsFunc(a.Holders, func(h Holder) bool { return h.Subject == subject })
}

func (a *Address) isOf(n *Name) bool {
	return AnyCase(n.Email) == a.Email || AnyCase(n.ProvisionedEmail) == a.Email
}

// enroll makes each address list those of the names that have it, as far as it has room.
func (p propagator) enroll() {
	for _, address := range p.Addresses {
		address.Holders = slices.DeleteFunc(address.Holders, func(h Holder) bool {
			n := p.Name(h.Subject)
			return p.Account(h.Subject) != nil && (n == nil || !address.isOf(n))
		})
		for _, n := range NamesOf(p.Accounts) {
			if !address.isOf(n) || address.lists(n.Subject()) {
				continue
			}
			fellows := filter(address.Holders, func(h Holder) bool { return ConnectionOf(h.Subject) == n.Connection })
			if len(fellows) < MaxHolders {
				address.Holders = append(address.Holders, Holder{Subject: n.Subject()})
			}
		}
	}
}

// SharedOrgs lists the organizations in which an address links the users of two connections:
// both vouch for it and reach them, one as their enterprise in any mode.
func SharedOrgs(a, b *connection.Connection, email string) []string {
	if a.Name == b.Name || !a.Vouches(email) || !b.Vouches(email) {
		return nil
	}
	return union(a.Reached(b.Governs), b.Reached(a.Governs)...)
}

// Takeover says that a link has begun to pass Former's tokens and stored grants to Heir.
type Takeover struct {
	Former, Heir string
	Orgs         []string
}

// linkByAddress links the holders of each address whose connections share an organization.
func (p propagator) linkByAddress() {
	if len(p.Accounts) < 2 || len(p.Accounts) > MaxAccounts {
		return
	}
	for _, address := range p.Addresses {
		var names []*Name
		for _, h := range address.Holders {
			if n := p.Name(h.Subject); n != nil {
				names = append(names, n)
			}
		}
		for _, from := range names {
			for _, to := range names {
				orgs := SharedOrgs(p.Connections[from.Connection].Connection,
					p.Connections[to.Connection].Connection, address.Email)
				if len(orgs) > 0 {
					p.Link(from, to, orgs, p.passable(from, to, address, orgs))
				}
			}
		}
	}
}

// passable returns those of orgs in which an address may pass what from has to another name.
// That takes the word of both IdPs at a login, and a dormant IdP's word is not enough.
func (p propagator) passable(from, to *Name, address *Address, orgs []string) []string {
	signedInAlike := AnyCase(from.Email) == address.Email && FoldEmail(from.Email) == FoldEmail(to.Email)
	if !signedInAlike || p.hasLeftAddress(from) || p.hasLeftAddress(to) {
		return nil
	}
	return filter(orgs, func(org string) bool { return !slices.Contains(from.Unserved, org) })
}

// hasLeftAddress reports whether the address that n signed in with may be somebody else's by now. That is so if SCIM
// has deleted n's user, has renamed them and given them another, or has deactivated them
// while another user of the connection has it.
func (p propagator) hasLeftAddress(n *Name) bool {
	renames := p.renames(n.Subject())
	hasAnother := func(other *Name) bool {
		return other.ProvisionedEmail != "" && FoldEmail(other.ProvisionedEmail) != FoldEmail(n.Email)
	}
	isSuccessor := func(other *Name) bool {
		return other.Connection == n.Connection && !other.Provision.Deactivated &&
			!slices.Contains(renames, other) && p.Address(n.Email).isOf(other)
	}
	return n.Provision.Deleted || n.Provision.Left && slices.ContainsFunc(renames, hasAnother) ||
		n.Provision.Deactivated && slices.ContainsFunc(NamesOf(p.Accounts), isSuccessor)
}

// Link links two names of different connections in orgs. It passes what from has to the other
// in those of passes where nobody of that connection came first.
func (p propagator) Link(from, to *Name, orgs, passes []string) {
	for _, l := range from.Links {
		if ConnectionOf(l.Subject) == to.Connection {
			passes = filter(passes, func(org string) bool { return !slices.Contains(l.Passes, org) })
		}
	}
	since := p.Epoch()
	from.addLink(Link{Subject: to.Subject(), Orgs: orgs, Passes: passes, Since: since})
	to.addLink(Link{Subject: from.Subject(), Orgs: orgs, Since: since})
	if len(passes) > 0 {
		p.Takeovers = append(p.Takeovers, Takeover{Former: from.Subject(), Heir: to.Subject(), Orgs: passes})
	}
}

// Provision records what SCIM says of one user: their subjects, the present one first, and their address.
func (e Editor) Provision(subjects []string, email string) {
	since := e.Epoch()
	present := e.Name(subjects[0])
	for _, subject := range subjects[1:] {
		if earlier := e.Name(subject); earlier != present {
			earlier.ProvisionedEmail = ""
			earlier.addLink(Link{Subject: subjects[0], Renamed: true, Since: since})
			present.addLink(Link{Subject: subject, Renamed: true, Since: since})
		}
	}
	present.ProvisionedEmail = email
}

// addLink adds l, or widens the link that n has to the same subject.
func (n *Name) addLink(l Link) {
	i := slices.IndexFunc(n.Links, func(have Link) bool { return have.Subject == l.Subject })
	if i < 0 {
		n.Links = append(n.Links, l)
		return
	}
	n.Links[i].Orgs = union(n.Links[i].Orgs, l.Orgs...)
	n.Links[i].Passes = union(n.Links[i].Passes, l.Passes...)
}

func isRename(l Link) bool { return l.Renamed }

// isRenamed reports whether SCIM has renamed a user from n or to n.
func (n *Name) isRenamed() bool { return slices.ContainsFunc(n.Links, isRename) }

// renames lists the names, in any spelling, that SCIM's renames have joined with subject.
func (p *Person) renames(subject string) []*Name {
	if !slices.ContainsFunc(p.Account(subject).Names, (*Name).isRenamed) {
		return nil
	}
	return NamesOf(p.walk(subject, isRename))
}

// heir returns the subject that n's tokens act through in org, or "" for n itself.
// That is the one that a link passes them to, if its connection serves org and n's does not.
func (p *Person) heir(n *Name, org string) string {
	if org == "" || p.Connections[n.Connection].Serves.Has(org) {
		return ""
	}
	for _, l := range n.Links {
		if !l.IsSpent() && slices.Contains(l.Passes, org) && p.Connections[ConnectionOf(l.Subject)].Serves.Has(org) {
			return l.Subject
		}
	}
	return ""
}

// TakesOver reports whether c is the enterprise of org. Only a token that acts through such a connection
// outlives the revocation or the erasure of the whole connection that it was made through.
func (c *Connection) TakesOver(org string) bool { return slices.Contains(c.Governs, org) }

// mendLinks drops the links to names that have been erased since, and adds the other half of those that lack it.
func (p propagator) mendLinks() {
	for _, a := range p.Accounts {
		for _, n := range a.Names {
			n.Links = slices.DeleteFunc(n.Links, func(l Link) bool {
				other := p.Account(l.Subject)
				return other != nil && l.Since < max(other.Since, other.Generation)
			})
			for _, l := range n.Links {
				if other := p.Name(l.Subject); other != nil {
					other.addLink(Link{Subject: n.Subject(), Renamed: l.Renamed, Orgs: l.Orgs, Since: l.Since})
				}
			}
		}
	}
}
