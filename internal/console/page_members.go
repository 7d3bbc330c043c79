package console

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

func (c *Console) membersURL(connection, org string) string {
	return c.prefix + "/members?" + url.Values{"connection": {connection}, "org": {org}}.Encode()
}

func (c *Console) serveMembers(w http.ResponseWriter, r *Request) error {
	query := r.URL.Query()
	connection := query.Get("connection")
	org := query.Get("org")
	if actors := actorsOf(r.Caller); org == "" && connection == "" && len(actors) > 0 {
		connection = actors[0].Connection.Name
		if !actors[0].IsManager() {
			theirs, err := c.sites.of(r.Context(), actors[0])
			if err != nil {
				return err
			}
			org = cmp.Or(theirs...)
		}
	}
	var invited invitation
	if r.Method != http.MethodGet {
		field := func(name string) string { return r.PostForm.Get(name) }
		err := submit(r, c.membersURL(connection, org), map[string]func() error{
			"withdraw": func() error {
				return c.withdraw(r,
					grantRequest{Subject: field("subject"), Org: cmp.Or(field("site"), org), Role: field("role")})
			},
			"uninvite": func() error { return c.invitations.withdraw(r, field("id")) },
			"approve":  func() error { return c.proposals.decide(r, field("id"), true) },
			"reject":   func() error { return c.proposals.decide(r, field("id"), false) },
			"invite": func() (err error) {
				invited, err = c.invitations.invite(r, invitationRequest{Email: field("email"), Org: org, Role: field("role")})
				return err
			},
			"propose": func() error {
				_, err := c.proposals.propose(r, proposalRequest{Email: field("email"), Connection: connection})
				return err
			},
			"create": func() error {
				org = strings.TrimSpace(field("id"))
				return c.sites.create(r, siteRequest{ID: org})
			},
		})
		if err != nil {
			return err
		}
		if invited.URL == "" {
			pages.Redirect(w, http.StatusSeeOther, c.membersURL(connection, org))
			return nil
		}
	}
	list, err := c.roster(r, connection, org, pageSize)
	if err != nil {
		return err
	}
	page := c.membersPage(r, list)
	if err := c.addRows(r.Context(), &page, list); err != nil {
		return err
	}
	page.InvitationURL = invited.URL
	return c.pages.Render(w, http.StatusOK, page)
}

func (c *Console) membersPage(r *Request, list *roster) pages.Members {
	a := list.actor
	name := c.directory.Catalog.DisplayName
	page := pages.Members{
		Nav:        c.Nav(r.Caller),
		Connection: list.Connection,
		Site:       list.Org,
		SiteName:   name(list.Org),
		Roles:      a.gives(list.Org),
		MayCreate:  a.Serves.All(),
		MayDecide:  a.IsOwner,
		Search:     list.search,
	}
	here := c.membersURL(list.Connection, list.Org)
	if list.search != "" {
		here += "&q=" + url.QueryEscape(list.search)
	}
	if list.Next != "" {
		page.NextURL = here + "&cursor=" + url.QueryEscape(list.Next)
	}
	if r.URL.Query().Get("cursor") != "" {
		page.FirstURL = here
	}
	actors := actorsOf(r.Caller)
	for _, other := range actors {
		sites := other.sites()
		label := "Site managers"
		if other == a {
			sites = list.Sites
		}
		if len(actors) > 1 {
			label += " (" + other.Connection.DisplayName + ")"
		}
		if other.IsManager() {
			page.Scopes = append(page.Scopes, pages.Link{Label: label, URL: c.membersURL(other.Connection.Name, "")})
		}
		for _, org := range sites {
			page.Scopes = append(page.Scopes, pages.Link{Label: name(org), URL: c.membersURL(other.Connection.Name, org)})
		}
	}
	return page
}

// labeler returns a function that names one of the actor's own people by address, and anyone else by user.
// It knows the subjects that a roster mentions.
func (c *Console) labeler(ctx context.Context, list *roster) (func(subject string) string, error) {
	var subjects []string
	for _, m := range list.Members {
		subjects = append(subjects, m.DemotedBy)
		for _, g := range m.Grants {
			subjects = append(subjects, g.GrantedBy)
		}
		for _, g := range m.Gave {
			subjects = append(subjects, g.Subject)
		}
	}
	for _, inv := range list.Invitations {
		subjects = append(subjects, inv.By)
	}
	for _, p := range list.Proposals {
		subjects = append(subjects, p.By)
	}
	slices.Sort(subjects)
	isForeign := func(subject string) bool { return rights.ConnectionOf(subject) != list.Connection }
	found, err := c.members.persons.FindAll(ctx, slices.DeleteFunc(slices.Compact(subjects), isForeign))
	labels := map[string]string{}
	for _, s := range found {
		labels[s.Subject] = s.Profile.Label()
	}
	return func(subject string) string {
		if isForeign(subject) {
			return rights.UserOf(subject)
		}
		return cmp.Or(labels[list.actor.Person.Spell(subject)], rights.UserOf(subject))
	}, err
}

// addRows fills in the members, invitations and proposals of a page.
func (c *Console) addRows(ctx context.Context, page *pages.Members, list *roster) error {
	label, err := c.labeler(ctx, list)
	for _, m := range list.Members {
		page.Members = append(page.Members, c.memberRow(list, m, label))
	}
	for _, inv := range list.Invitations {
		page.Invitations = append(page.Invitations, pages.Invitation{
			ID:          inv.ID,
			Email:       inv.Email,
			Role:        inv.Role,
			By:          label(inv.By),
			Expires:     inv.Expires,
			MayWithdraw: slices.Contains(page.Roles, inv.Role),
		})
	}
	for _, p := range list.Proposals {
		page.Proposals = append(page.Proposals, pages.Proposal{ID: p.ID, Who: p.Label, By: label(p.By)})
	}
	return err
}

func (c *Console) memberRow(list *roster, m member, label func(subject string) string) pages.Member {
	a := list.actor
	row := pages.Member{
		Subject:   m.Subject,
		Name:      cmp.Or(m.Name, m.Email, rights.UserOf(m.Subject)),
		Email:     m.Email,
		DemotedBy: label(m.DemotedBy),
		Dormant:   m.Dormant,
		MayCutOff: m.Dormant && a.mayCutOff(list.Org, m.Grants),
		GaveMore:  m.GaveMore,
		SCIM:      m.SCIM,
	}
	for _, g := range m.Grants {
		shown := pages.MemberGrant{
			Role:   g.Name,
			Global: g.Org == "",
			Origin: fmt.Sprintf("from the identity provider: %s = %s", g.Attribute, g.Value),
		}
		if g.GrantedBy != "" {
			shown.Origin = "given by " + label(g.GrantedBy)
		}
		if list.Org == "" {
			shown.MayWithdraw = a.IsOwner && g.Name == grant.Admin
			for _, org := range g.NotIn {
				shown.NotIn = append(shown.NotIn, c.directory.Catalog.DisplayName(org))
			}
		} else {
			shown.MayWithdraw = g.GrantedBy != "" && g.Org != "" && slices.Contains(a.gives(list.Org), g.Name)
		}
		row.Grants = append(row.Grants, shown)
	}
	for _, g := range m.Gave {
		row.Gave = append(row.Gave, pages.Gift{
			Subject:     g.Subject,
			Who:         label(g.Subject),
			Site:        g.Org,
			SiteName:    c.directory.Catalog.DisplayName(g.Org),
			Role:        g.Role,
			MayWithdraw: slices.Contains(a.gives(g.Org), g.Role),
		})
	}
	return row
}
