package people

import (
	"cmp"
	"context"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// HandoffLifetime is how long the code between the ACS and the origin lives.
const HandoffLifetime = 2 * time.Minute

// Logins keeps what a login or logout needs between its steps, and what may be used only once.
type Logins struct{ *scope }

// Handoff is a verified login on its way to the origin that asked for it.
type Handoff struct {
	Identity Identity `json:"identity"`
	Origin   string   `json:"origin"`
	// Login is the ID of the login cookie that must be present. It is "" if the IdP began the login.
	Login string `json:"login,omitempty"`
	// Claimed is such an ID that nothing signed vouches for.
	// If the browser has that cookie, its link and its step-up apply.
	Claimed string `json:"claimed,omitempty"`
	// Began is when we sent that login's request.
	Began time.Time `json:"began,omitzero"`
	// Link and Org are where a login without a cookie lands, and the organization it chooses.
	Link string `json:"link,omitempty"`
	Org  string `json:"org,omitempty"`
	// Label names the person on a page that asks before signing them in.
	Label string `json:"label,omitempty"`
	// Email is the person's address, for the audit log.
	Email string `json:"email,omitempty"`
}

// LoginID returns the ID of the login cookie to look for, or "".
func (h *Handoff) LoginID() string { return cmp.Or(h.Login, h.Claimed) }

// Once is something that may be used one time.
type Once struct {
	// Name is unique across connections and kinds of message.
	Name  string
	Until time.Time
	// Again is the refusal for a second use.
	Again *refusal.Error
}

func (o Once) key() string { return usedPrefix + record.Digest(o.Name) }

func (o Once) op() store.Op { return store.Create(o.key(), record.Encode(true), o.Until) }

// CheckUnused returns o.Again if o has been used.
func (l *Logins) CheckUnused(ctx context.Context, o Once) error {
	_, raw, err := record.Get[bool](ctx, l.store, o.key())
	if raw != nil {
		return o.Again
	}
	return err
}

// Use uses o up.
func (l *Logins) Use(ctx context.Context, o Once) error {
	_, err := writeOnce(ctx, l.store, []Once{o}, nil)
	return err
}

// writeOnce uses up uses and then applies ops. It reports whether the condition of one of ops failed.
func writeOnce(ctx context.Context, s store.Store, uses []Once, ops []store.Op) (conflicted bool, err error) {
	var all []store.Op
	for _, o := range uses {
		all = append(all, o.op())
	}
	conflict, err := record.Write(ctx, s, append(all, ops...)...)
	if conflict >= 0 && conflict < len(uses) {
		return false, uses[conflict].Again
	}
	return conflict >= 0, err
}

// Offer stores a hand-off that no IdP vouches for, and returns its code.
func (l *Logins) Offer(ctx context.Context, h Handoff, until time.Time) (string, error) {
	p, err := l.loader.person(ctx, lookup{subject: h.Identity.Subject()})
	if err != nil {
		return "", err
	}
	h.Identity.Epoch = p.Epoch()
	code := record.NewSecret()
	return code, record.Apply(ctx, l.store, store.Put(handoffKey(code), record.Encode(h), until))
}

func handoffKey(code string) string { return handoffPrefix + record.Digest(code) }

// Handoff returns what a code stands for, or nil. It does not use the code up.
func (l *Logins) Handoff(ctx context.Context, code string) (*Handoff, error) {
	h, raw, err := record.Get[Handoff](ctx, l.store, handoffKey(code))
	if raw == nil {
		return nil, err
	}
	return &h, nil
}

// Format returns the NameID format on record for a connection, or "".
func (l *Logins) Format(ctx context.Context, connection string) (string, error) {
	format, _, err := record.Get[string](ctx, l.store, formatPrefix+connection)
	return format, err
}

// SetFormat records a connection's NameID format for good.
func (l *Logins) SetFormat(ctx context.Context, connection, format string) error {
	return record.Apply(ctx, l.store, store.Put(formatPrefix+connection, record.Encode(format), time.Time{}))
}
