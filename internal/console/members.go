package console

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
)

const (
	// pageSize is the members on a page, and maxPage those in an answer of the API.
	pageSize = 100
	maxPage  = 1000
	// maxGifts is how many people are shown, at a time, to have a role from a removed site manager.
	maxGifts = 100
)

// roster is one page of who has what at a site or, with Org "", throughout a connection's reach.
type roster struct {
	Connection string   `json:"connection"`
	Org        string   `json:"org,omitempty"`
	Members    []member `json:"members"`
	// Next is the cursor of the next page, if there is one.
	Next        string       `json:"next,omitempty"`
	Invitations []invitation `json:"invitations,omitempty"`
	Proposals   []proposal   `json:"proposals,omitempty"`
	// Sites are those that the caller may administer through this connection.
	Sites []string `json:"sites"`

	actor  actor
	search string
}

type member struct {
	Subject string        `json:"subject"`
	Email   string        `json:"email,omitempty"`
	Name    string        `json:"name,omitempty"`
	Grants  []grant.Grant `json:"grants"`
	// SCIM is "provisioned", "deactivated" or "not_provisioned", for the roster's own connection if that has SCIM.
	SCIM string `json:"scim,omitempty"`
	// Dormant marks someone who can no longer sign in here, but whose tokens work.
	Dormant   bool   `json:"dormant,omitempty"`
	DemotedBy string `json:"demoted_by,omitempty"`
	// Gave lists the roles that a removed site manager gave, and that others still have.
	Gave     []grantRequest `json:"gave,omitempty"`
	GaveMore bool           `json:"gave_more,omitempty"`
}

// viewer returns the actor through whom the caller may see a roster.
func viewer(r *Request, connection, org string) (actor, error) {
	if org == "" {
		return manager(r, connection)
	}
	return firstActor(r, connection, func(a actor) bool { return len(a.gives(org)) > 0 }, "You do not administer %.200q.", org)
}

// roster takes `q`, `cursor` and `limit` from the request.
func (c *Console) roster(r *Request, connection, org string, limit int) (*roster, error) {
	ctx, query := r.Context(), r.URL.Query()
	a, err := viewer(r, connection, org)
	if err != nil {
		return nil, err
	}
	if limit, err = strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(limit))); err != nil || limit < 1 || limit > maxPage {
		return nil, invalid("The limit must be from 1 to %d.", maxPage)
	}
	list := &roster{Connection: a.Connection.Name, Org: org, Members: []member{}, actor: a, search: strings.TrimSpace(query.Get("q"))}
	if err := c.members.fill(ctx, list, query.Get("cursor"), limit); err != nil {
		return nil, err
	}
	if list.Sites, err = c.sites.of(ctx, a, org); err != nil {
		return nil, err
	}
	var waiting []people.Waiting
	if org == "" {
		waiting, err = c.proposals.waitlist.Proposals(ctx, a.Connection.Name)
	} else {
		waiting, err = c.invitations.waitlist.At(ctx, org)
	}
	for _, w := range waiting {
		if w.IsProposal() {
			list.Proposals = append(list.Proposals, proposalOf(w))
		} else {
			list.Invitations = append(list.Invitations, invitationOf(w))
		}
	}
	return list, err
}

// members finds those of a roster. Of other connections that serve the site, it shows only
// what the console gave there. Of those that are dormant there, it shows whose tokens work.
type members struct {
	directory *access.Directory
	persons   *people.Persons
	roster    *people.Roster
	tokens    *people.Tokens
}

// orgs are those in which a dormant connection's tokens concern the roster.
func (list *roster) orgs() []string {
	if list.Org == "" {
		return list.actor.Connection.Enforces
	}
	return []string{list.Org}
}

func (k *members) fill(ctx context.Context, list *roster, cursor string, limit int) (err error) {
	own := list.Connection
	if err := k.roster.Index(ctx, own); err != nil {
		return err
	}
	connections := []string{own}
	shelves := []people.Shelf{people.Given(own, ""), people.Mapped(own, "")}
	if list.Org != "" {
		shelves = append([]people.Shelf{people.Given(own, list.Org), people.Mapped(own, list.Org)}, shelves...)
		for _, conn := range k.directory.Reaching(list.Org, nil) {
			if conn.Name != own && conn.Delegable() {
				connections, shelves = append(connections, conn.Name), append(shelves, people.Given(conn.Name, list.Org))
			}
		}
	}
	for _, conn := range k.directory.Dormant(list.orgs()) {
		connections, shelves = append(connections, conn.Name), append(shelves, people.WithTokens(conn.Name))
	}
	exact, err := k.named(ctx, list.search, connections)
	if err != nil {
		return err
	}
	for _, p := range exact {
		if cursor != "" {
			break
		}
		if _, err := k.add(ctx, list, p); err != nil {
			return err
		}
	}
	if len(list.Members) == 0 || !mailbox.IsAddress(list.search) {
		wanted := people.AnyCase(list.search)
		list.Next, err = k.roster.Page(ctx, shelves, cursor, limit, func(p *people.Person) (bool, error) {
			text := people.AnyCase(p.Profile.Name + "\n" + p.Profile.Email + "\n" + p.Profile.User)
			if !strings.Contains(text, wanted) || slices.ContainsFunc(exact, func(e *people.Person) bool { return e.Subject() == p.Subject() }) {
				return false, nil
			}
			return k.add(ctx, list, p)
		})
	}
	slices.SortFunc(list.Members, func(a, b member) int { return cmp.Or(cmp.Compare(a.Email, b.Email), cmp.Compare(a.Subject, b.Subject)) })
	return err
}

// named finds, however many people there are, those of connections whose whole address or user is text.
func (k *members) named(ctx context.Context, text string, connections []string) (found []*people.Person, err error) {
	if text == "" {
		return nil, nil
	}
	if found, err = k.persons.At(ctx, text); err != nil {
		return nil, err
	}
	for _, name := range connections {
		spelled, err := k.persons.Spelled(ctx, people.Subject(name, text))
		if err != nil {
			return nil, err
		}
		found = append(found, spelled...)
	}
	found = slices.DeleteFunc(found, func(p *people.Person) bool { return !slices.Contains(connections, p.Profile.Connection) })
	slices.SortFunc(found, func(a, b *people.Person) int { return strings.Compare(a.Subject(), b.Subject()) })
	return slices.CompactFunc(found, func(a, b *people.Person) bool { return a.Subject() == b.Subject() }), nil
}

// rolesAt lists p's roles at a site or, for "", their global ones, also where their connection is dormant.
func rolesAt(d *access.Directory, p *access.Principal, org string) []grant.Grant {
	awake := *p
	awake.Serves = p.Connection.Rules.Reach
	return slices.DeleteFunc(d.InForce(&awake), func(g grant.Grant) bool {
		return g.Kind != grant.Role || g.Account != "" || g.Org != org && g.Org != "" || slices.Contains(g.NotIn, org)
	})
}

// add puts a person on the roster, if they belong there.
func (k *members) add(ctx context.Context, list *roster, person *people.Person) (added bool, err error) {
	shown, state := *person, ""
	if person.Profile.Connection == list.Connection && list.actor.Connection.SCIM.Match != "" {
		shown.Suspended, state = nil, cmp.Or(string(person.Provision.State), string(refusal.NotProvisioned))
		if person.Provision.State == ledger.Deactivated { // they are listed where they last had a role
			shown.Provision.Groups = person.Profile.Groups
		}
	}
	p := k.directory.Principal(shown, list.Org)
	if p == nil {
		return false, nil
	}
	m := member{Subject: p.Subject, Email: p.Profile.Email, Name: p.Profile.Name, SCIM: state, Grants: rolesAt(k.directory, p, list.Org)}
	switch {
	case p.Connection == list.actor.Connection && list.Org == "":
		if m.DemotedBy = k.directory.Removed(person).By; m.DemotedBy != "" {
			err = k.addGifts(ctx, list.actor, person, &m)
		}
	case p.Connection == list.actor.Connection:
	case p.Serves.Has(list.Org):
		m.Grants = slices.DeleteFunc(m.Grants, func(g grant.Grant) bool { return g.GrantedBy == "" || g.Org == "" })
	default:
		if m.Dormant, err = k.enters(ctx, p, list.orgs()); !m.Dormant || list.Org == "" && len(m.Grants) == 0 {
			return false, err
		}
	}
	if added = len(m.Grants) > 0 || m.DemotedBy != "" || m.Dormant; added {
		list.Members = append(list.Members, m)
	}
	return added, err
}

// enters reports whether a token of p's opens one of orgs.
func (k *members) enters(ctx context.Context, p *access.Principal, orgs []string) (bool, error) {
	open := slices.DeleteFunc(p.Connection.Reached(orgs), func(org string) bool { return !p.Grants.OpensAny(grant.Only(org)) })
	held, err := k.tokens.Acting(ctx, &p.Person, open...)
	return len(held) > 0, err
}

// addGifts shows what a removed site manager gave at the sites that a administers.
func (k *members) addGifts(ctx context.Context, a actor, removed *people.Person, m *member) error {
	for _, giver := range append([]people.Person{*removed}, removed.Linked...) {
		recipients, more, err := k.roster.Recipients(ctx, giver.Subject(), maxGifts)
		if err != nil {
			return err
		}
		m.GaveMore = m.GaveMore || more
		for _, p := range recipients {
			for _, g := range p.Standing.Grants {
				if isAmong([]*people.Person{&giver}, g.By) && len(a.gives(g.Org)) > 0 {
					m.Gave = append(m.Gave, grantRequest{p.Subject(), g.Org, g.Role})
				}
			}
		}
	}
	slices.SortFunc(m.Gave, func(a, b grantRequest) int {
		return cmp.Or(cmp.Compare(a.Subject, b.Subject), cmp.Compare(a.Org, b.Org), cmp.Compare(a.Role, b.Role))
	})
	return nil
}
