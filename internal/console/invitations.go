package console

import (
	"context"
	"net/url"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
)

const (
	// maxWaiting bounds the invitations of a site, and the proposals of a connection.
	maxWaiting = 1000
	maxAddress = 254
)

// invitations are roles that wait for the first subject with an address. Their links hold no secret.
type invitations struct {
	grants   *grants
	waitlist *people.Waitlist
	locks    *people.Locks
	prefix   string
	lifetime time.Duration
	log      trail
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
	return invitation{ID: w.ID, invitationRequest: invitationRequest{w.Email, w.Org, w.Role}, By: w.By, Expires: w.Expires}
}

// enlist stores w in place of the same request among waiting, so that asking twice leaves one record.
func enlist(ctx context.Context, list *people.Waitlist, w *people.Waiting, waiting []people.Waiting, kind string) error {
	w.ID = people.NewWaitingID()
	if i := slices.IndexFunc(waiting, func(o people.Waiting) bool { return o.Email == w.Email && o.Role == w.Role && o.Subject == w.Subject }); i >= 0 {
		w.ID = waiting[i].ID
	} else if len(waiting) >= maxWaiting {
		return invalid("There are %d open %s, which is the limit.", len(waiting), kind)
	}
	return list.Put(ctx, *w)
}

func (k *invitations) invite(r *Request, in invitationRequest) (invitation, error) {
	a, err := giver(r, in.Org, in.Role)
	if err != nil {
		return invitation{}, err
	}
	if in.Email = people.FoldEmail(strings.TrimSpace(in.Email)); !mailbox.IsAddress(in.Email) || len(in.Email) > maxAddress {
		return invitation{}, invalid("Give one e-mail address.")
	}
	usable := slices.DeleteFunc(k.grants.directory.Reaching(in.Org, nil), func(conn *connection.Connection) bool {
		return !conn.Delegable() || conn.Foreign("", in.Email) != ""
	})
	if len(usable) == 0 {
		return invitation{}, invalid("Nobody can sign in to this site with an address in that domain.")
	}
	if err := k.grants.sites.check(r.Context(), a, in.Org); err != nil {
		return invitation{}, err
	}
	now := k.grants.now().UTC()
	w := people.Waiting{Email: in.Email, Org: in.Org, Role: in.Role, By: a.Subject, Epoch: a.Epoch, Created: now, Expires: now.Add(k.lifetime)}
	err = k.locks.With(r.Context(), func(ctx context.Context) error {
		waiting, err := k.waitlist.At(ctx, in.Org)
		if err != nil {
			return err
		}
		return enlist(ctx, k.waitlist, &w, waiting, "invitations to this site")
	}, people.InvitationsLock(in.Org))
	if err != nil {
		return invitation{}, err
	}
	k.log.did(r, "invitation_created", a.Subject, w.Fields()...)
	query := url.Values{"org": {in.Org}}
	if len(usable) == 1 {
		query.Set("connection", usable[0].Name)
	}
	inv := invitationOf(w)
	inv.URL = r.Origin.String() + k.prefix + "/login?" + query.Encode()
	return inv, nil
}

func (k *invitations) withdraw(r *Request, id string) error {
	w, err := k.waitlist.Invitation(r.Context(), id)
	if err != nil {
		return err
	}
	if w == nil {
		return notFound("invitation")
	}
	a, err := giver(r, w.Org, w.Role)
	if err != nil {
		return forbidden("You may not withdraw this invitation.")
	}
	taken, err := k.waitlist.Take(r.Context(), *w)
	if taken {
		k.log.did(r, "invitation_withdrawn", a.Subject, w.Fields()...)
	} else if err == nil {
		return notFound("invitation")
	}
	return err
}

// claim binds those that wait for p's address, at sites that p's connection serves. It reports whether there was one.
func (k *invitations) claim(ctx context.Context, p *people.Person) (claimed bool, err error) {
	waiting, err := k.waitlist.To(ctx, p.Profile.Email)
	if err != nil {
		return false, err
	}
	for _, w := range waiting {
		if !k.grants.takes(p, w.Org) {
			continue
		}
		good, err := k.grants.backs(ctx, w)
		if good {
			good, err = k.waitlist.Take(ctx, w)
		}
		if good {
			good, err = k.grants.store(ctx, p, w)
		}
		if err != nil {
			return false, err
		}
		if good {
			claimed = true
			k.log.Info("grant_change", append(grantRequest{p.Subject(), w.Org, w.Role}.fields("added"), zap.String("by", w.By), zap.Bool("invited", true))...)
		}
	}
	return claimed, nil
}
