package people

import (
	"context"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Provisioning does to a connection's people what its SCIM client says.
type Provisioning struct{ *scope }

// ledger returns what SCIM has provisioned at c, in the generation that b has.
func (s *scope) ledger(c *connection.Connection, b *binding) *ledger.Ledger {
	return ledger.New(s.store, b.ledgerName(c.Name), c.SCIM.Match, s.now).Sharing(&s.db.turns)
}

// Open returns the ledger for a connection's SCIM client. It refuses as it would a login from the IdP in the
// connection's metadata, and binds the name to that IdP as a first login does.
func (p *Provisioning) Open(ctx context.Context, name string) (*ledger.Ledger, error) {
	c := p.connection(name)
	b, err := p.binding(ctx, c, true)
	if err == nil && b.IdP == "" {
		if _, err := c.Source.Get(ctx); c.IdPEntityID() == "" {
			return nil, refusal.New(refusal.IdPUnavailable, "it is not known yet which IdP connection %q has: %v", name, err)
		}
		b, err = p.admit(ctx, c, c.IdPEntityID())
	}
	if err == nil {
		err = b.check(c)
	}
	if err == nil && c.Rules.Provided != "" && (!b.Providing || b.Provided != c.Rules.Provided) {
		b, err = p.changeBinding(ctx, name, func(b *binding) { b.provide(c, p.now()) })
	}
	if err != nil {
		return nil, err
	}
	return p.ledger(c, b), nil
}

// provide notes that SCIM's groups stand in for an attribute, if c says so.
// What assertions have said of it so far then stays void, also if the option is taken out again.
func (b *binding) provide(c *connection.Connection, now time.Time) {
	if c.Rules.Provided != "" && (!b.Providing || b.Provided != c.Rules.Provided) {
		b.Providing = true
		b.Provided = c.Rules.Provided
		b.ProvidedSince = b.Latest().Next(now)
	}
}

// Mismatch returns a warning if the names that a connection's IdP provisions seem not to be those of its logins, or "".
func (p *Provisioning) Mismatch(ctx context.Context, name string) (string, error) {
	c := p.connection(name)
	if !c.SCIM.IsOn() {
		return "", nil
	}
	b, err := p.binding(ctx, c, false)
	if err != nil {
		return "", err
	}
	return p.ledger(c, b).Mismatch(ctx)
}

// NoteMatch records whether a provisioned name was one that has signed in, and returns what Mismatch then would.
func (p *Provisioning) NoteMatch(ctx context.Context, name string, matched bool) (string, error) {
	c := p.connection(name)
	b, err := p.binding(ctx, c, false)
	if err != nil {
		return "", err
	}
	return p.ledger(c, b).Note(ctx, matched)
}

// provisioned is what a SCIM user tells of a person.
type provisioned struct {
	// subjects are their names at login, the present one first.
	subjects []string
	// email is "" unless it could link them with somebody.
	email string
}

func (p *Provisioning) provisionedAs(name string, users []string, email string) provisioned {
	var user provisioned
	for _, login := range users {
		user.subjects = append(user.subjects, rights.Subject(name, login))
	}
	c := p.connection(name)
	shares := func(other *connection.Connection) bool { return len(rights.SharedOrgs(c, other, email)) > 0 }
	if len(users) > 1 || c.Vouches(email) && slices.ContainsFunc(p.snapshot.Vouching(email), shares) {
		user.email = email
	}
	return user
}

// links reports whether p says anything that logins do not.
func (p provisioned) links() bool {
	return len(p.subjects) > 1 || len(p.subjects) == 1 && p.email != ""
}

func (p provisioned) lookup() lookup {
	return lookup{subject: p.subjects[0], others: p.subjects[1:], email: p.email}
}

func (p provisioned) apply(person *rights.Person) error {
	rights.Edit(person).Provision(p.subjects, p.email)
	return nil
}

// Link records that one user of a connection has these names at login, the present one first, and that address.
func (p *Provisioning) Link(ctx context.Context, name string, users []string, email string) error {
	user := p.provisionedAs(name, users, email)
	if !user.links() {
		return nil
	}
	person, err := p.change(ctx, user.lookup(), user.apply)
	if err != nil {
		return err
	}
	return p.waitlist().withdrawUnbacked(ctx, person, user.subjects[0], "scim")
}

// linkProvisioned is Link for every user of a connection.
func (p *Provisioning) linkProvisioned(ctx context.Context, c *connection.Connection, b *binding) error {
	if !c.SCIM.IsOn() {
		return nil
	}
	return p.ledger(c, b).EachUser(ctx, len(c.Domains) > 0, func(users []ledger.Names) error {
		var linking []provisioned
		var lookups []lookup
		for _, names := range users {
			if user := p.provisionedAs(c.Name, names.Logins, names.Email); user.links() {
				linking = append(linking, user)
				lookups = append(lookups, user.lookup())
			}
		}
		apply := func(i int, person *rights.Person) error { return linking[i].apply(person) }
		_, err := p.changeAll(ctx, record.NewBatch(p.store), lookups, apply)
		return err
	})
}

// Deactivate ends all that a user holds in the connection's reach, under any name. It takes what Link does,
// and reports whether one of the names has ever signed in.
func (p *Provisioning) Deactivate(
	ctx context.Context, name string, users []string, email string, tally *Tally,
) (isKnown bool, err error) {
	if len(users) == 0 {
		return false, nil
	}
	if email == "" && mailbox.IsAddress(users[0]) {
		email = users[0]
	}
	user := p.provisionedAs(name, users, email)
	person, err := p.operator().end(ctx, user.lookup(), name, user.apply, tally)
	if err != nil {
		return false, err
	}
	return slices.ContainsFunc(rights.NamesOf(person.Linked(user.subjects[0])), func(n *rights.Name) bool {
		return n.Connection == name && n.SignedIn
	}), nil
}

// Vacate leaves nothing under any spelling of a subject for another person to inherit. What denies the name stays.
func (p *Provisioning) Vacate(ctx context.Context, subject string, tally *Tally) error {
	q := lookup{subject: subject}
	before, err := p.loader.person(ctx, q)
	if err != nil {
		return err
	}
	id := rights.AccountID(subject)
	if err := p.operator().eraseTraces(ctx, before.Account(id).Names, p.now(), tally); err != nil {
		return err
	}
	person, err := p.change(ctx, q, func(person *rights.Person) error {
		rights.Edit(person).Vacate(subject, p.now(), p.outlastAll())
		return nil
	})
	if err != nil {
		return err
	}
	tally.countErased(person.Retired)
	if err := p.operator().deleteEnded(ctx, person, []*rights.Account{person.Account(id)}, false, tally); err != nil {
		return err
	}
	return p.operator().unsign(ctx, recipientsOf(id), func(g rights.StoredGrant) bool {
		return rights.AccountID(g.By) == id
	})
}

// FollowGroups follows a change to a connection's groups. It withdraws the invitations and proposals
// of those whom it has demoted.
func (p *Provisioning) FollowGroups(ctx context.Context, name string) error {
	c := p.connection(name)
	if c.Rules.Provided == "" || !p.snapshot.Console || !c.Delegable() {
		return nil
	}
	waiting, err := p.waitlist().waitingIn(ctx, waitingVia(name), "")
	if err != nil {
		return err
	}
	if len(c.Domains) > 0 { // people of other connections may act through this one
		for _, org := range c.Serves.Listed() {
			invitations, err := p.waitlist().waitingIn(ctx, invitationsAt(org), invitationPrefix)
			if err != nil {
				return err
			}
			waiting = append(waiting, invitations...)
		}
	}
	makers, err := p.waitlist().makersOf(ctx, waiting)
	if err != nil {
		return err
	}
	_, err = p.waitlist().withdraw(ctx, waiting, func(w *Waiting) bool {
		maker := makers[w.By]
		return backingOf(maker, w) == demoted && restsOn(maker, w, name)
	}, "scim")
	return err
}

func provisionOf(c *connection.Connection, user string, s ledger.Status) rights.Provision {
	provision := rights.Provision{
		State:       string(s.State),
		Groups:      s.Groups,
		Deactivated: s.State == ledger.Deactivated,
		Deleted:     s.Deleted,
		Left:        s.Renamed || s.Reused,
		Reused:      s.Reused,
	}
	if provision.Deactivated {
		provision.Refusal = refusal.New(refusal.Deactivated,
			"SCIM has deactivated or deleted %q", rights.Subject(c.Name, user))
	} else if s.State == "" && c.SCIM.Required {
		provision.Refusal = notProvisioned(c, user, s)
	}
	return provision
}

func notProvisioned(c *connection.Connection, user string, s ledger.Status) *refusal.Error {
	switch {
	case s.Renamed:
		return refusal.New(refusal.NotProvisioned, "the user who had %q in %s has been renamed", user, c.SCIM.Match)
	case s.Shared:
		return refusal.New(refusal.NotProvisioned, "several provisioned users have %q in %s", user, c.SCIM.Match).
			Fix("Give each their own value at the IdP.")
	case s.Near != "":
		return refusal.New(refusal.NotProvisioned, "the user signs in as %q, but was provisioned as %q", user, s.Near).
			Fix("Set `lowercase_user`, or have the IdP send the same spelling in both.")
	}
	return refusal.New(refusal.NotProvisioned, "no provisioned user has %q in %s", user, c.SCIM.Match)
}

// meetProvision follows a verified login, whether or not it is about to be refused.
// It warns if `match` seems to be wrong.
// A name that a user has left is refused with require_provisioned, and otherwise marked as reused.
func (p *Provisioning) meetProvision(
	ctx context.Context, c *connection.Connection, b *binding, user string, status ledger.Status,
) error {
	if !c.SCIM.IsOn() {
		return nil
	}
	l := p.ledger(c, b)
	warning, err := l.Note(ctx, status.State != "" || status.Near != "")
	if status.State == "" && status.Near != "" && !c.SCIM.Required && c.Rules.Provided != "" {
		near := notProvisioned(c, user, status)
		warning = near.Detail + ", so they have no groups. " + near.Remedy()
	}
	if warning != "" {
		p.audit.Warn("scim_mismatch", zap.String("connection", c.Name),
			zap.String("user", user), zap.String("detail", warning))
	}
	switch {
	case err != nil || !status.Renamed:
		return err
	case c.SCIM.Required:
		return notProvisioned(c, user, status)
	}
	return l.Reuse(ctx, user)
}
