package console

import (
	"context"
	"net/url"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
)

const (
	// maxWaiting bounds the invitations of a site, and the proposals of a connection.
	maxWaiting = 1000
	maxAddress = 254
)

// invitations are roles that wait for the first subject with an address. Their links hold no secret.
type invitations struct {
	directory *access.Directory
	persons   *people.Persons
	sites     *sites
	now       func() time.Time
	waitlist  *people.Waitlist
	locks     *people.Locks
	prefix    string
	lifetime  time.Duration
	log       trail
}

type invitationRequest struct {
	Email string `json:"email"`
	Org   string `json:"org"`
	Role  string `json:"role"`
}

type invitation struct {
	ID string `json:"id"`
	invitationRequest
	By      string    `json:"by"`
	Expires time.Time `json:"expires"`
	// URL is given once.
	URL string `json:"url,omitempty"`
}

func invitationOf(w people.Waiting) invitation {
	return invitation{
		ID:                w.ID,
		invitationRequest: invitationRequest{Email: w.Email, Org: w.Org, Role: w.Role},
		By:                w.By,
		Expires:           w.Expires,
	}
}

// enlist stores w in place of the same request among waiting, so that asking twice leaves one record.
func enlist(
	ctx context.Context, list *people.Waitlist, w *people.Waiting, waiting []people.Waiting, kind string,
) error {
	w.ID = people.NewWaitingID()
	if i := slices.IndexFunc(waiting, func(o people.Waiting) bool {
		return o.Email == w.Email && o.Role == w.Role && o.Subject == w.Subject
	}); i >= 0 {
		w.ID = waiting[i].ID
	} else if len(waiting) >= maxWaiting {
		return invalid("There are %d open %s, which is the limit.", len(waiting), kind)
	}
	return list.Put(ctx, *w)
}

func (i *invitations) invite(r *Request, in invitationRequest) (invitation, error) {
	a, err := requireGiver(r, in.Org, in.Role)
	if err != nil {
		return invitation{}, err
	}
	in.Email = rights.FoldEmail(strings.TrimSpace(in.Email))
	if !mailbox.IsAddress(in.Email) || len(in.Email) > maxAddress {
		return invitation{}, invalid("Give one e-mail address.")
	}
	usable := slices.DeleteFunc(i.directory.Reaching(in.Org, nil), func(conn *connection.Connection) bool {
		return !conn.Delegable() || conn.Foreign("", in.Email) != ""
	})
	if len(usable) == 0 {
		return invitation{}, invalid("Nobody can sign in to this site with an address in that domain.")
	}
	if err := i.sites.check(r.Context(), a, in.Org); err != nil {
		return invitation{}, err
	}
	w := a.offer(i.now(), i.lifetime)
	w.Email = in.Email
	w.Org = in.Org
	w.Role = in.Role
	err = i.locks.With(r.Context(), func(ctx context.Context) error {
		waiting, err := i.waitlist.At(ctx, in.Org)
		if err != nil {
			return err
		}
		return enlist(ctx, i.waitlist, &w, waiting, "invitations to this site")
	}, people.InvitationsLock(in.Org))
	if err != nil {
		return invitation{}, err
	}
	i.log.did(r, "invitation_created", a.Subject, w.Fields()...)
	query := url.Values{"org": {in.Org}}
	if len(usable) == 1 {
		query.Set("connection", usable[0].Name)
	}
	inv := invitationOf(w)
	inv.URL = r.Origin.String() + i.prefix + "/login?" + query.Encode()
	return inv, nil
}

func (i *invitations) withdraw(r *Request, id string) error {
	w, err := i.waitlist.Invitation(r.Context(), id)
	if err != nil {
		return err
	}
	if w == nil {
		return notFound("invitation")
	}
	a, err := requireGiver(r, w.Org, w.Role)
	if err != nil {
		return forbidden("You may not withdraw this invitation.")
	}
	taken, err := i.waitlist.Take(r.Context(), *w)
	if taken {
		i.log.did(r, "invitation_withdrawn", a.Subject, w.Fields()...)
	} else if err == nil {
		return notFound("invitation")
	}
	return err
}

// claim gives a person the roles that wait for their address, at sites that their connection serves.
// It reports whether there was one.
func (i *invitations) claim(ctx context.Context, person *rights.Standing) (claimed bool, err error) {
	waiting, err := i.waitlist.To(ctx, person.Profile.Email)
	if err != nil {
		return false, err
	}
	for _, w := range waiting {
		if !takesGrants(person, w.Org) {
			continue
		}
		good, err := i.waitlist.IsBacked(ctx, w)
		if good {
			good, err = i.waitlist.Take(ctx, w)
		}
		if good {
			good, err = i.persons.Give(ctx, person, w)
		}
		if err != nil {
			return false, err
		}
		if good {
			claimed = true
			fields := people.GrantFields(person.Subject, w.Org, w.Role, "added")
			i.log.Info("grant_change", append(fields, zap.String("by", w.By), zap.Bool("invited", true))...)
		}
	}
	return claimed, nil
}
