package ledger

import (
	"cmp"
	"context"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// claim says who has one value of an indexed attribute. Filters and logins both go by it. Every
// attribute that `match` can name has claims, so that the option can change.
type claim struct {
	Holders []holder `json:"holders,omitempty"`
	// Deleted denies the name of a deleted user, until another takes it.
	Deleted bool `json:"deleted,omitempty"`
}

type holder struct {
	ID   string `json:"id"`
	Name string `json:"name"`
	As   tie    `json:"as,omitempty"`
}

// tie is how a value belongs to a resource.
type tie string

const (
	current tie = ""
	// secondary is a further address, or a name that has passed from an inactive user to another.
	// Only filters go by it.
	secondary tie = "secondary"
	// former is a user's earlier name.
	// It is reused once someone, who may be another person, has signed in under it since.
	former tie = "former"
	reused tie = "reused"
)

func (h holder) isCurrent() bool { return h.As == current }
func (h holder) isPast() bool    { return h.As == former || h.As == reused }

// indexed lists the attributes that have claims, the unique one first.
func indexed(kind Kind) []string {
	if kind == User {
		return []string{UserName, ExternalID, Emails}
	}
	return []string{DisplayName, ExternalID}
}

// names returns the value that stands for r in each indexed attribute.
func names(kind Kind, r Attributes) (keys []Key) {
	for _, attribute := range indexed(kind) {
		key := Key{Attribute: attribute, Value: r.Text(attribute)}
		if attribute == Emails {
			key.Value = r.Email()
		}
		if key.Value != "" {
			keys = append(keys, key)
		}
	}
	return keys
}

// holding is one resource's part in one claim.
type holding struct {
	key     Key
	holders []holder
}

func (h holding) isCurrent() bool { return slices.ContainsFunc(h.holders, holder.isCurrent) }

// holdings returns what e, which may be nil, holds, by the key of the claim.
func (l *Ledger) holdings(kind Kind, e *entry) map[string]holding {
	all := map[string]holding{}
	if e == nil {
		return all
	}
	hold := func(key Key, as tie) {
		at := l.keys.claim(kind, key)
		h := all[at]
		h.key = cmp.Or(h.key, key)
		h.holders = append(h.holders, holder{ID: e.id(), Name: key.Value, As: as})
		all[at] = h
	}
	for _, key := range names(kind, e.Attributes) {
		hold(key, current)
	}
	preferred := e.Attributes.Email()
	for _, address := range e.Attributes.Values(Emails) {
		if address != preferred {
			hold(Key{Attribute: Emails, Value: address}, secondary)
		}
	}
	for _, key := range e.Former {
		hold(key, former)
	}
	return all
}

// has reports whether the value belongs to that resource in that way.
func (c *claim) has(id string, as tie) bool {
	return slices.ContainsFunc(c.Holders, func(h holder) bool { return h.ID == id && h.As == as })
}

// names reports whether the value is, or was, a name of that resource.
func (c *claim) names(id string) bool {
	return slices.ContainsFunc(c.Holders, func(h holder) bool { return h.ID == id && h.As != secondary })
}

// claim returns a copy of a claim, as the draft has left it.
func (d *draft) claim(ctx context.Context, at string) (claim, error) {
	if c, changed := d.claims[at]; changed {
		c.Holders = slices.Clone(c.Holders)
		return c, nil
	}
	c, _, err := record.Get[claim](ctx, d.store, at)
	return c, err
}

func (d *draft) putClaim(at string, c claim, wasDeleted bool) {
	d.claims[at] = c
	if len(c.Holders) == 0 && !c.Deleted {
		d.delete(at)
	} else {
		put(d, at, c)
	}
	if c.Deleted {
		d.ops = append(d.ops, store.Add(d.keys.deleted(), at, never))
	} else if wasDeleted {
		d.ops = append(d.ops, store.Remove(d.keys.deleted(), at))
	}
}

// logins returns the names that a user may have signed in under, and that nobody has taken over.
func logins(ctx context.Context, l *Ledger, e *entry) (logins []string, err error) {
	for _, key := range append(names(User, e.Attributes), e.Former...) {
		if key.Attribute != l.match {
			continue
		}
		c, _, err := record.Get[claim](ctx, l.store, l.keys.claim(User, key))
		if err != nil {
			return nil, err
		}
		if c.names(e.id()) {
			logins = append(logins, key.Value)
		}
	}
	return logins, nil
}
