package console

import (
	"context"
	"regexp"
	"slices"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
)

// sites knows which exist: those in the configuration and, for the reach `*`, those that were
// created or that grants name.
type sites struct {
	directory *access.Directory
	roster    *people.Roster
	locks     *people.Locks
	log       trail
}

var sitePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

type siteRequest struct {
	ID string `json:"id"`
}

// CreatedSites lists the sites made in the console, for a caller whose reach is `*`.
func (c *Console) CreatedSites(ctx context.Context, caller *access.Caller) ([]string, error) {
	if !slices.ContainsFunc(caller.Principals, func(p *access.Principal) bool { return p.Serves.All() }) {
		return nil, nil
	}
	return c.sites.roster.Created(ctx)
}

func (s *sites) create(r *Request, in siteRequest) error {
	actors := actorsOf(r.Caller)
	i := slices.IndexFunc(actors, func(a actor) bool { return a.IsManager() && a.Serves.All() })
	if i < 0 {
		return forbidden("Only a site manager or an account owner whose connection serves every site may create one.")
	}
	if !sitePattern.MatchString(in.ID) {
		return invalid("A site's ID has up to 63 letters, digits, dots, dashes and underscores.")
	}
	err := s.locks.With(r.Context(), func(ctx context.Context) error {
		created, err := s.roster.Created(ctx)
		switch {
		case err != nil:
			return err
		case slices.Contains(created, in.ID) || s.directory.Knows(in.ID):
			return invalid("The site %q exists.", in.ID)
		case len(created) >= people.MaxSites:
			return invalid("There are %d sites, which is the limit.", len(created))
		}
		return s.roster.Create(ctx, in.ID)
	}, people.SitesLock)
	if err != nil {
		return err
	}
	s.log.did(r, "site_created", actors[i].Subject, zap.String("org", in.ID))
	return nil
}

// check refuses a site that does not exist, where a typing error would leave a role for whoever creates it later.
func (s *sites) check(ctx context.Context, a actor, org string) error {
	if s.directory.Knows(org) || slices.Contains(a.sites(), org) {
		return nil
	}
	if err := s.roster.Refresh(ctx, a.Connection.Name); err != nil {
		return err
	}
	if named, err := s.roster.Names(ctx, a.Connection.Name, org); named || err != nil {
		return err
	}
	if created, err := s.roster.Created(ctx); slices.Contains(created, org) || err != nil {
		return err
	}
	return notFound("site; create it first")
}

// of lists the sites where a may give a role. more are further ones to consider.
func (s *sites) of(ctx context.Context, a actor, more ...string) ([]string, error) {
	all := slices.Concat(a.sites(), s.directory.KnownOrgs(), more)
	if a.Serves.All() {
		created, err := s.roster.Created(ctx)
		if err != nil {
			return nil, err
		}
		named, err := s.roster.Sites(ctx, a.Connection.Name)
		if err != nil {
			return nil, err
		}
		all = slices.Concat(all, created, named)
	}
	slices.Sort(all)
	return slices.DeleteFunc(slices.Compact(all), func(org string) bool { return len(a.gives(org)) == 0 }), nil
}
