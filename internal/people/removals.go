package people

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// denial is what was taken from all spellings of a subject, or from an address. It names neither, so it can outlive an erasure.
type denial struct {
	Revoked Epoch `json:"revoked,omitempty"`
	// Keep is when all that was revoked has expired anyway.
	Keep time.Time `json:"keep,omitzero"`
	// Removals has the latest of each connection.
	Removals []Removal `json:"removals,omitempty"`
	// Connection is a removed subject's, and Addresses are the keys under which their removals are kept too.
	Connection string   `json:"connection,omitempty"`
	Addresses  []string `json:"addresses,omitempty"`
}

// Removal says that an owner has removed someone as a site manager.
type Removal struct {
	ID string `json:"id"`
	By string `json:"by"`
	// Connection is the owner's. The rest is as it was configured then, since the removal must outlast it:
	// its reach is Everywhere or Reach, and Governs lists the organizations of its enterprises.
	Connection string   `json:"connection"`
	Everywhere bool     `json:"everywhere,omitempty"`
	Reach      []string `json:"reach,omitempty"`
	Governs    []string `json:"governs,omitempty"`
	// Lifted is set once an owner of that connection has made the person a site manager again.
	Lifted bool `json:"lifted,omitempty"`
}

func newRemoval(id, by string, c *connection.Connection) Removal {
	return Removal{ID: id, By: by, Connection: c.Name, Everywhere: c.Rules.Reach.All(), Reach: c.Rules.Reach.Listed(), Governs: c.Governs}
}

func (d *denial) drop(connection string) {
	d.Removals = slices.DeleteFunc(d.Removals, func(r Removal) bool { return r.Connection == connection })
}

func (d *denial) entries(key string) (entries []entry) {
	for _, r := range d.Removals {
		entries = union(entries, entry{removalsVia(r.Connection), key}, entry{removalsVia(cmp.Or(d.Connection, r.Connection)), key})
	}
	return entries
}

func changeDenial(ctx context.Context, at setting, key string, edit func(*denial)) error {
	return record.Retry(ctx, at.store, func() ([]store.Op, error) {
		d, raw, err := record.Get[denial](ctx, at.store, key)
		if err != nil {
			return nil, err
		}
		edit(&d)
		switch {
		case bytes.Equal(raw, record.Encode(d)):
			return nil, nil
		case len(d.Removals) > 0:
			return append(adding(d.entries(key), never), record.Replace(key, raw, d, never)), nil
		case d.Revoked != 0:
			return []store.Op{record.Replace(key, raw, denial{Revoked: d.Revoked, Keep: d.Keep}, d.Keep)}, nil
		case raw != nil:
			return []store.Op{record.Erase(key, raw)}, nil
		}
		return nil, nil
	})
}

// putRemoval files r under a subject and an address, which may be "". Without replace it leaves an earlier one of its connection.
func putRemoval(ctx context.Context, at setting, r Removal, subject, email string, replace bool) error {
	var addresses []string
	if email != "" {
		addresses = []string{addressKey(email)}
	}
	for _, key := range append([]string{denialKey(subject)}, addresses...) {
		err := changeDenial(ctx, at, key, func(d *denial) {
			if replace || !slices.ContainsFunc(d.Removals, func(have Removal) bool { return have.Connection == r.Connection }) {
				d.drop(r.Connection)
				d.Removals = append(d.Removals, r)
			}
			if key == denialKey(subject) {
				d.Connection, d.Addresses = ConnectionOf(subject), union(d.Addresses, addresses...)
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// follow keeps the removals that apply to someone under both their present name and their present
// address, so that changing first one and then the other does not shake them off.
func follow(ctx context.Context, at setting, p *Person) error {
	for _, r := range p.Removals {
		if r.Connection == p.Profile.Connection && !slices.Contains(p.Standing.Pardons, r.ID) {
			if err := putRemoval(ctx, at, r, p.Subject(), p.Profile.Email, false); err != nil {
				return err
			}
		}
	}
	return nil
}

// Removals keeps who has been removed as a site manager.
type Removals struct{ setting }

// Add records that the owner by has removed someone, who is known as each of persons.
func (k *Removals) Add(ctx context.Context, by string, persons []*Person) (Removal, error) {
	r := newRemoval(record.NewID(), by, k.connections.named(ConnectionOf(by)))
	for _, p := range persons {
		if err := putRemoval(ctx, k.setting, r, p.Subject(), p.Profile.Email, true); err != nil {
			return r, err
		}
	}
	return r, nil
}

// Lift stops the removals that p's own connection made of p from crossing to other connections.
// Inside it they still hold for every spelling but those whose Standing pardons them.
func (k *Removals) Lift(ctx context.Context, p *Person) error {
	for _, each := range append([]Person{*p}, p.Linked...) {
		for _, key := range []string{denialKey(each.Subject()), addressKey(each.Profile.Email)} {
			err := changeDenial(ctx, k.setting, key, func(d *denial) {
				for i, r := range d.Removals {
					d.Removals[i].Lifted = r.Lifted || r.Connection == p.Profile.Connection
				}
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}
