package console

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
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

// roster takes `q`, `cursor` and `limit` from the request.
func (c *Console) roster(r *Request, connection, org string, limit int) (*roster, error) {
	ctx := r.Context()
	query := r.URL.Query()
	a, err := requireViewer(r, connection, org)
	if err != nil {
		return nil, err
	}
	limit, err = strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(limit)))
	if err != nil || limit < 1 || limit > maxPage {
		return nil, invalid("The limit must be from 1 to %d.", maxPage)
	}
	list := &roster{
		Connection: a.Connection.Name,
		Org:        org,
		Members:    []member{},
		actor:      a,
		search:     strings.TrimSpace(query.Get("q")),
	}
	if err := c.members.fill(ctx, list, query.Get("cursor"), limit); err != nil {
		return nil, err
	}
	list.Sites, err = c.sites.of(ctx, a, org)
	if err != nil {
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

// indexes returns the lists that the roster's people are on, and the connections that those are of.
func (m *members) indexes(list *roster) (indexes []people.Index, connections []string) {
	own := list.Connection
	connections = []string{own}
	if list.Org != "" {
		indexes = append(indexes, people.Given(own, list.Org), people.Mapped(own, list.Org))
	}
	indexes = append(indexes, people.Given(own, ""), people.Mapped(own, ""))
	if list.Org != "" {
		for _, conn := range m.directory.Reaching(list.Org, nil) {
			if conn.Name != own && conn.Delegable() {
				connections = append(connections, conn.Name)
				indexes = append(indexes, people.Given(conn.Name, list.Org))
			}
		}
	}
	for _, conn := range m.directory.Dormant(list.orgs()) {
		connections = append(connections, conn.Name)
		indexes = append(indexes, people.WithTokens(conn.Name))
	}
	return indexes, connections
}

// fill sets the members of a roster, and the cursor of its next page.
func (m *members) fill(ctx context.Context, list *roster, cursor string, limit int) error {
	if err := m.roster.Refresh(ctx, list.Connection); err != nil {
		return err
	}
	indexes, connections := m.indexes(list)
	exact, err := m.named(ctx, list, connections)
	if err != nil {
		return err
	}
	var found []*rights.Standing
	if cursor == "" {
		found = exact
	}
	if len(found) == 0 || !mailbox.IsAddress(list.search) {
		wanted := rights.AnyCase(list.search)
		matches := func(s *rights.Standing) bool {
			text := rights.AnyCase(s.Profile.Name + "\n" + s.Profile.Email + "\n" + s.Profile.User)
			isExact := func(e *rights.Standing) bool { return e.Subject == s.Subject }
			return strings.Contains(text, wanted) && !slices.ContainsFunc(exact, isExact)
		}
		keep := func(read []*rights.Standing) ([]bool, error) { return m.whoBelongs(ctx, list, read, matches) }
		page, next, err := m.roster.Page(ctx,
			people.Query{Indexes: indexes, Org: list.Org, Cursor: cursor, Limit: limit, Keep: keep})
		if err != nil {
			return err
		}
		found = append(found, page...)
		list.Next = next
	}
	list.Members = make([]member, len(found))
	var lookups errgroup.Group
	lookups.SetLimit(pageSize)
	for i, s := range found {
		list.Members[i], _ = list.memberOf(s)
		if list.Members[i].DemotedBy != "" {
			lookups.Go(func() error { return m.addGifts(ctx, list.actor, s, &list.Members[i]) })
		}
	}
	err = lookups.Wait()
	slices.SortFunc(list.Members, func(a, b member) int {
		return cmp.Or(cmp.Compare(a.Email, b.Email), cmp.Compare(a.Subject, b.Subject))
	})
	return err
}

// named finds, however many people there are, the roster's members whose whole address or user it searches for.
func (m *members) named(ctx context.Context, list *roster, connections []string) ([]*rights.Standing, error) {
	if list.search == "" {
		return nil, nil
	}
	found, err := m.persons.At(ctx, list.search)
	if err != nil {
		return nil, err
	}
	for _, name := range connections {
		spelled, err := m.persons.Spelled(ctx, rights.Subject(name, list.search))
		if err != nil {
			return nil, err
		}
		found = append(found, spelled...)
	}
	slices.SortFunc(found, func(a, b *rights.Standing) int { return strings.Compare(a.Subject, b.Subject) })
	found = slices.CompactFunc(found, func(a, b *rights.Standing) bool { return a.Subject == b.Subject })
	for i, s := range found {
		found[i] = s.Person.Own(s.Subject, list.Org)
	}
	isListed := func(s *rights.Standing) bool { return slices.Contains(connections, s.Connection.Name) }
	belongs, err := m.whoBelongs(ctx, list, found, isListed)
	var named []*rights.Standing
	for i, s := range found {
		if belongs[i] {
			named = append(named, s)
		}
	}
	return named, err
}

// whoBelongs reports for each of read whether they match and belong on the roster.
// It looks for the tokens of those who are dormant all at once.
func (m *members) whoBelongs(
	ctx context.Context, list *roster, read []*rights.Standing, matches func(*rights.Standing) bool,
) ([]bool, error) {
	belongs := make([]bool, len(read))
	var lookups errgroup.Group
	lookups.SetLimit(pageSize)
	for i, s := range read {
		row, ok := list.memberOf(s)
		belongs[i] = ok && matches(s)
		if !belongs[i] || !row.Dormant {
			continue
		}
		lookups.Go(func() error {
			open := slices.DeleteFunc(s.Connection.Reached(list.orgs()), func(org string) bool { return !s.Opens(org) })
			tokens, err := m.tokens.Acting(ctx, s, open...)
			belongs[i] = len(tokens) > 0
			return err
		})
	}
	err := lookups.Wait()
	return belongs, err
}

// memberOf returns the row for a person, and whether they belong on the roster. If Dormant, they do only with a token.
func (list *roster) memberOf(s *rights.Standing) (m member, belongs bool) {
	m = member{Subject: s.Subject, Email: s.Profile.Email, Name: s.Profile.Name, Grants: s.RolesAt(list.Org)}
	isOwn := s.Connection.Name == list.Connection
	if isOwn && s.Connection.SCIM.IsOn() {
		m.SCIM = cmp.Or(s.Provision.State, string(refusal.NotProvisioned))
	}
	// Those of the roster's own people whom SCIM keeps out are shown, and marked so.
	isKeptOutBySCIM := isOwn && errors.Is(s.Suspended, s.Provision.Refusal)
	if s.Suspended != nil && !isKeptOutBySCIM {
		return m, false
	}
	switch {
	case isOwn && list.Org == "":
		m.DemotedBy = s.Removed.By
	case isOwn:
	case s.Connection.Serves.Has(list.Org):
		m.Grants = slices.DeleteFunc(m.Grants, func(g grant.Grant) bool { return !isGivenAtSite(g) })
	default:
		m.Dormant = true
		return m, list.Org != "" || len(m.Grants) > 0
	}
	return m, len(m.Grants) > 0 || m.DemotedBy != ""
}

// addGifts shows in m what a removed site manager gave at the sites that a administers.
func (m *members) addGifts(ctx context.Context, a actor, removed *rights.Standing, row *member) error {
	gifts, more, err := m.roster.Gifts(ctx, removed, maxGifts)
	row.GaveMore = more
	for _, gift := range gifts {
		if len(a.gives(gift.Org)) > 0 {
			row.Gave = append(row.Gave, grantRequest{Subject: gift.Subject, Org: gift.Org, Role: gift.Role})
		}
	}
	slices.SortFunc(row.Gave, func(a, b grantRequest) int {
		return cmp.Or(cmp.Compare(a.Subject, b.Subject), cmp.Compare(a.Org, b.Org), cmp.Compare(a.Role, b.Role))
	})
	return err
}
