package people

import (
	"cmp"
	"context"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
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
	Person *rights.Standing
	// Before is the profile that was on record, and may not exist. After is the one that is.
	Before, After Profile
}

const (
	// listedFor is how long the members page shows a login.
	listedFor = 30 * 24 * time.Hour
	// maxSpellings bounds the names of one account.
	maxSpellings = 64
)

// Accept stores a login, unless something that happened since it was issued has overtaken it.
// If the login demotes the person, it withdraws the invitations and proposals that they could not make any more.
func (l *Logins) Accept(ctx context.Context, login Login) (Accepted, error) {
	news := login.Profile
	// The profile must outlast every older assertion, to be seen to be newer.
	news.Keep = later(news.Keep, news.Issued.Add(assertionLife))
	if l.snapshot.Console {
		news.Keep = later(news.Keep, l.now().Add(listedFor))
	}
	q := lookup{subject: news.Subject(), email: news.Email}
	p, err := l.arrive(ctx, login.IdP, q, login.Handoff.Identity)
	if err != nil {
		return Accepted{}, err
	}
	if err := l.checkLogin(ctx, &login, p); err != nil {
		return Accepted{}, err
	}
	if p.status.Renamed { // checkLogin has changed what SCIM says of the name
		p = nil
	}

	accepted := Accepted{Code: record.NewSecret()}
	handoff := store.Put(handoffKey(accepted.Code), record.Encode(login.Handoff), l.now().Add(HandoffLifetime))
	var u *update
	plan := func() (_ []store.Op, err error) {
		read := p
		p = nil
		if read == nil {
			read, err = l.loader.person(ctx, q)
		}
		if err != nil {
			return nil, err
		}
		accepted.Before = read.Profile(q.subject)
		rights.Edit(read.Person).SignIn(news, login.Handoff.Identity.Expires)
		u, err = l.plan(ctx, read)
		if err != nil {
			return nil, err
		}
		return append(u.ops(), handoff), nil
	}
	ops, err := plan()
	if err != nil {
		return Accepted{}, err
	}
	conflicted, err := writeOnce(ctx, l.store, login.Uses, ops)
	if conflicted {
		err = record.Retry(ctx, l.store, plan)
	}
	if err == nil {
		err = l.finish(ctx, u)
	}
	if err != nil {
		return Accepted{}, err
	}
	accepted.Person = u.person.Own(q.subject, news.Org)
	accepted.After = u.person.Profile(q.subject)
	if len(u.person.Accounts) > 1 || accepted.Before.Exists() && !accepted.Before.SaysAlike(&accepted.After) {
		err = l.waitlist().withdrawUnbacked(ctx, u.person, q.subject, "idp")
	}
	return accepted, err
}

// arrive returns the person whom an IdP speaks of, and refuses any other IdP than the connection's.
// The person's batch also has the other records that a login reads.
func (l *Logins) arrive(ctx context.Context, entityID string, q lookup, id Identity) (*loaded, error) {
	c := l.connection(rights.ConnectionOf(q.subject))
	for {
		batch := record.NewBatch(l.store)
		batch.Prefetch(qualifiersPrefix+c.Name, indexedPrefix+c.Name, loggedOutKey(c.Name, id.NameID))
		persons, err := l.loader.persons(ctx, batch, q)
		if err != nil {
			return nil, err
		}
		p := persons[0]
		b := p.bindings[c.Name].binding
		switch {
		case b.IdP != entityID:
			_, err = l.admit(ctx, c, entityID)
		case b.Providing != (c.Rules.Provided != ""):
			_, err = l.changeBinding(ctx, c.Name, func(b *binding) {
				b.provide(c, l.now())
				b.Providing = c.Rules.Provided != ""
			})
		case len(p.Account(q.subject).Names) > maxSpellings && !p.Name(q.subject).SignedIn:
			return nil, refusal.New(refusal.UnstableNameID, "%q has been sent in over %d spellings", q.subject, maxSpellings).
				Fix("Set `lowercase_user`.")
		default:
			return p, p.bindings[c.Name].Suspended
		}
		if err != nil {
			return nil, err
		}
	}
}

// checkLogin refuses a login that SCIM, a revocation, a logout or its NameID's qualifiers stand against.
// Otherwise it completes the login's identity.
func (l *Logins) checkLogin(ctx context.Context, login *Login, p *loaded) error {
	subject := login.Profile.Subject()
	bound := p.bindings[login.Profile.Connection]
	c := bound.Connection.Connection
	refused := p.Name(subject).Provision.Refusal
	if refusal.CodeOf(refused) == refusal.Deactivated {
		return refused
	}
	if err := cmp.Or(l.provisioning().meetProvision(ctx, c, bound.binding, login.Profile.User, p.status),
		refused); err != nil {
		return err
	}
	id := &login.Handoff.Identity
	id.Accepted = l.now()
	id.Issued = login.Profile.Issued
	id.Org = login.Profile.Org
	if err := l.checkTimely(ctx, login, p); err != nil {
		return err
	}
	if err := l.bindNamespace(ctx, p.batch, c.Name, login.Namespace); err != nil {
		return err
	}
	return l.roster().outdateIndex(ctx, p.batch, c)
}

// checkTimely refuses an assertion from before a revocation or a logout, and sets the identity's epoch.
// One that answers a later request of ours is not from before, whatever the IdP's clock says.
func (l *Logins) checkTimely(ctx context.Context, login *Login, p *loaded) error {
	id := &login.Handoff.Identity
	began := login.Handoff.Began
	err := checkLoggedOut(ctx, p.batch, *id, began)
	epoch, isTimely := p.LoginEpoch(id.Subject(), later(id.Issued, began).Add(rounding))
	id.Epoch = epoch
	if err == nil && !isTimely {
		err = revokedSince(*id)
	}
	if err == nil {
		return nil
	}
	for _, once := range login.Uses { // a replay is told as one
		if again := l.CheckUnused(ctx, once); again != nil {
			return again
		}
	}
	return err
}

func revokedSince(id Identity) error {
	return refusal.New(refusal.Expired, "%q was revoked after this login began", id.Subject()).
		Fix("None: the user signs in again, if the IdP still lets them.")
}

// Deny keeps the denials of a verified login that was refused, until a later one is accepted.
// It returns those that are new.
func (l *Logins) Deny(ctx context.Context, entityID string, news Profile) (added []grant.Grant, err error) {
	denials := l.connection(news.Connection).Rules.Denials(news.Attributes, news.Org)
	if len(denials) == 0 {
		return nil, nil
	}
	q := lookup{subject: news.Subject()}
	if _, err := l.arrive(ctx, entityID, q, Identity{}); err != nil {
		return nil, err
	}
	p, err := l.change(ctx, q, func(p *rights.Person) error {
		added = rights.Edit(p).Deny(news, denials, news.Issued.Add(assertionLife))
		return nil
	})
	if err != nil {
		return nil, err
	}
	return added, l.waitlist().withdrawUnbacked(ctx, p, q.subject, "idp")
}
