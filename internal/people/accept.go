package people

import (
	"bytes"
	"cmp"
	"context"
	"reflect"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Login is what the ACS stores.
type Login struct {
	// IdP is the entity ID of the assertion's issuer.
	IdP       string
	Namespace Namespace
	// Uses are the assertion and the request it answers. If one is used already, nothing else is stored.
	Uses    []Once
	Profile Profile
	Handoff Handoff
}

// Accepted is a login that has been stored.
type Accepted struct {
	// Code stands for the hand-off.
	Code string
	// Person has the newest that is known, which need not be from this login.
	Person *Person
	// Before is the profile that was on record. It may not exist.
	Before Profile
}

// listedFor is how long the members page shows a login.
const listedFor = 30 * 24 * time.Hour

// Accept stores a login, unless something that happened since it was issued has overtaken it.
func (k *Logins) Accept(ctx context.Context, l Login) (Accepted, error) {
	news, id, c := l.Profile, &l.Handoff.Identity, k.connections.named(l.Profile.Connection)
	hold, err := k.admit(ctx, l.IdP, &news)
	if err == nil || refusal.CodeOf(err) == refusal.NotProvisioned {
		err = cmp.Or(meetProvision(ctx, k.setting, c, news.User, hold.Provision), err)
	}
	if err != nil {
		return Accepted{}, err
	}
	news.Groups = hold.Provision.Groups
	id.Epoch, id.Accepted, id.Issued, id.Org = hold.Epoch, k.now(), news.Issued, news.Org
	if err := k.checkTimely(ctx, l, hold); err != nil {
		return Accepted{}, err
	}
	if err := k.bindNamespace(ctx, c.Name, l.Namespace); err != nil {
		return Accepted{}, err
	}
	if err := outdateIndex(ctx, k.setting, c); err != nil {
		return Accepted{}, err
	}

	accepted := Accepted{Code: record.NewSecret()}
	plan := func() ([]store.Op, error) {
		ops, err := planProfile(ctx, k.setting, news.Subject(), func(p *Profile) bool {
			if p.Epoch < hold.erased {
				*p = Profile{}
			}
			accepted.Before = *p
			*p = merge(&c.Rules, *p, news)
			p.list(c, k.connections.lists(c))
			return !isRepeat(accepted.Before, *p, id.Expires)
		})
		return append(ops, store.Put(handoffKey(accepted.Code), record.Encode(l.Handoff), k.now().Add(HandoffLifetime))), err
	}
	ops, err := plan()
	if err != nil {
		return Accepted{}, err
	}
	conflicted, err := writeOnce(ctx, k.store, l.Uses, ops)
	if conflicted {
		err = record.Retry(ctx, k.store, plan)
	}
	if err != nil {
		return Accepted{}, err
	}
	person, err := k.persons.read().person(ctx, news.Subject())
	if accepted.Person = &person; err != nil {
		return Accepted{}, err
	}
	return accepted, follow(ctx, k.setting, &person)
}

// admit readies the records for what an IdP says of a person, and completes news.
func (k *Logins) admit(ctx context.Context, idp string, news *Profile) (Hold, error) {
	if err := k.persons.bindings.Admit(ctx, news.Connection, idp); err != nil {
		return Hold{}, err
	}
	hold, err := k.persons.bindings.hold(ctx, news.Subject())
	if err != nil {
		return hold, err
	}
	// The profile must outlast every older assertion, to be seen to be newer.
	news.Epoch, news.Keep = hold.erased, later(news.Keep, news.Issued.Add(assertionLife))
	if k.connections.lists(k.connections.named(news.Connection)) {
		news.Keep = later(news.Keep, k.now().Add(listedFor))
	}
	if hold.Suspended != nil {
		return hold, hold.Suspended
	}
	return hold, gather(ctx, k.setting, news.Subject())
}

// isRepeat spares logins that come at once from competing to write the same profile.
func isRepeat(before, after Profile, needed time.Time) bool {
	kept := !before.Keep.Before(needed) && after.Keep.Sub(before.Keep) < time.Minute
	after.Keep = before.Keep
	return kept && bytes.Equal(record.Encode(before), record.Encode(after))
}

// checkTimely refuses an assertion from before a revocation or a logout. One that
// answers a later request of ours is not, whatever the IdP's clock says.
func (k *Logins) checkTimely(ctx context.Context, l Login, hold Hold) error {
	id, began, revoked := l.Handoff.Identity, l.Handoff.Began, time.UnixMicro(int64(hold.revoked))
	err := checkLoggedOut(ctx, k.store, id, began)
	if err == nil && hold.revoked != 0 && id.Issued.Add(rounding).Before(revoked) && began.Add(rounding).Before(revoked) {
		err = revokedSince(id)
	}
	if err == nil {
		return nil
	}
	for _, once := range l.Uses { // a replay is told as one
		if again := k.Unused(ctx, once); again != nil {
			return again
		}
	}
	return err
}

func revokedSince(id Identity) error {
	return refusal.New(refusal.Expired, "%q was revoked after this login began", id.Subject()).Fix("None: the user signs in again, if the IdP still lets them.")
}

// Deny keeps the denials of a verified login that was refused, until a later one is accepted. It returns those that are new.
func (k *Logins) Deny(ctx context.Context, idp string, news Profile) (added []grant.Grant, err error) {
	denials := k.connections.named(news.Connection).Rules.Denials(news.Attributes, news.Org)
	if len(denials) == 0 {
		return nil, nil
	}
	hold, err := k.admit(ctx, idp, &news)
	if err != nil {
		return nil, err
	}
	err = changeProfile(ctx, k.setting, news.Subject(), func(p *Profile) bool {
		if added = nil; !p.Exists() || p.Epoch < hold.erased {
			*p = Profile{Connection: news.Connection, User: news.User, Epoch: news.Epoch, Keep: news.Issued.Add(assertionLife)}
		}
		// The second is a login that was stored before it was refused.
		if news.Issued.Before(p.Issued) || news.Issued.Equal(p.Issued) && news.Org == p.Org && reflect.DeepEqual(news.Attributes, p.Attributes) {
			return false
		}
		had := len(p.Denied)
		for _, g := range denials {
			p.deny(Denied{g, news.Issued})
		}
		for _, d := range p.Denied[had:] {
			added = append(added, d.Grant)
		}
		p.Keep = later(p.Keep, news.Issued.Add(assertionLife))
		return true
	})
	return added, err
}
