package ledger

import (
	"context"
	"fmt"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// State is what SCIM says of a name. It is "" for one that no user has.
type State string

// The states of a name. A deleted user's is Deactivated.
const (
	Provisioned State = "provisioned"
	Deactivated State = "deactivated"
)

// Status is what a name at login stands for.
type Status struct {
	State State
	// Deleted is set if the name is Deactivated because its user was deleted.
	Deleted bool
	// Groups are display names, if they were asked for.
	Groups []string
	// Renamed is set if the name is one that a provisioned user has left.
	// It is Reused instead once somebody has signed in under it since.
	Renamed, Reused bool
	// Near is the name of a user who has it in another spelling,
	// or of one of several who have Shared it since before `match` changed.
	Near   string
	Shared bool
}

// Ask is a question about a name at login.
type Ask struct {
	Name string
	// Spell writes a provisioned name as logins do. Any spelling denies, but only that one grants.
	Spell  func(string) string
	Groups bool
}

// WantStatus has batch answer a, for the ledger that New returns for connection and match. It reads only watched keys.
func WantStatus(batch *record.Batch, connection, match string, a Ask, then func(Status)) {
	k := keysOf(connection)
	record.Want(batch, k.claim(User, Key{Attribute: match, Value: a.Name}), func(c *claim, _ []byte) {
		holders := slices.DeleteFunc(c.Holders, func(h holder) bool { return h.As == secondary })
		var accountKeys []string
		for _, h := range holders {
			accountKeys = append(accountKeys, k.account(h.ID))
		}
		wantAll(batch, accountKeys, func(accounts []*account) {
			status, groups := statusOf(a, c.Deleted, holders, accounts)
			var nameKeys []string
			for _, id := range groups {
				nameKeys = append(nameKeys, k.groupName(id))
			}
			wantAll(batch, nameKeys, func(names []*string) {
				for _, name := range without(names, nil) {
					status.Groups = append(status.Groups, *name)
				}
				then(status)
			})
		})
	})
}

// wantAll has batch call then with the record at each key. Those that are absent are nil.
func wantAll[T any](batch *record.Batch, keys []string, then func([]*T)) {
	all := make([]*T, len(keys))
	if len(keys) == 0 {
		then(all)
	}
	for i, key := range keys {
		record.Want(batch, key, func(v *T, raw []byte) {
			if raw != nil {
				all[i] = v
			}
			if i == len(keys)-1 {
				then(all)
			}
		})
	}
}

// statusOf returns what a name with these holders stands for, and the IDs of the groups that a asks for.
func statusOf(a Ask, isDeleted bool, holders []holder, accounts []*account) (s Status, groups []string) {
	sharers := 0
	for i, h := range holders {
		if accounts[i] == nil || accounts[i].Inactive {
			return Status{State: Deactivated}, nil
		}
		s.Reused = s.Reused || h.As == reused
		if h.As == current {
			s.Near = h.Name
			sharers++
		}
		if h.As != reused && a.Spell(h.Name) == a.Name && s.State == "" {
			s.State = Provisioned
			s.Renamed = h.As == former
			groups = accounts[i].Groups
		}
	}
	switch {
	case isDeleted:
		return Status{State: Deactivated, Deleted: true}, nil
	case sharers > 1 || s.State == "":
		return Status{Near: s.Near, Shared: sharers > 1, Reused: s.Reused}, nil
	case !a.Groups:
		return s, nil
	}
	return s, groups
}

func (l *Ledger) loginKey(name string) string {
	return l.keys.claim(User, Key{Attribute: l.match, Value: name})
}

// Reuse notes a login under a name that a user has left. It may be another person's now, so it gets
// that user's groups no longer. It still ends with them.
func (l *Ledger) Reuse(ctx context.Context, name string) error {
	return l.change(ctx, func(d *draft) error {
		c, _, err := record.Get[claim](ctx, d.store, d.loginKey(name))
		if !slices.ContainsFunc(c.Holders, func(h holder) bool { return h.As == former }) {
			return err
		}
		for i, h := range c.Holders {
			if h.As == former {
				c.Holders[i].As = reused
			}
		}
		put(d, d.loginKey(name), c)
		return nil
	})
}

// matching is whether the names of one attribute have ever been those of someone who signs in.
// There is no record until that has been put to the test.
type matching struct {
	Attribute string `json:"attribute"`
	Matched   bool   `json:"matched"`
}

func (m matching) hasMatched(attribute string) bool { return m.Matched && m.Attribute == attribute }

// Note records whether a name was found on both sides, and returns what Mismatch now would.
func (l *Ledger) Note(ctx context.Context, matched bool) (warning string, err error) {
	err = record.Retry(ctx, l.store, func() ([]store.Op, error) {
		m, raw, err := record.Get[matching](ctx, l.store, l.keys.matching())
		warning = ""
		if err != nil || m.hasMatched(l.match) {
			return nil, err
		}
		if !matched {
			h, _, err := record.Get[head](ctx, l.store, l.keys.head())
			if err != nil || h.Users.total() == 0 {
				return nil, err
			}
			warning = l.mismatch()
			if m.Attribute == l.match {
				return nil, nil
			}
		}
		m = matching{Attribute: l.match, Matched: matched}
		return []store.Op{record.Replace(l.keys.matching(), raw, m, never)}, nil
	})
	return warning, err
}

// Mismatch returns a warning if provisioned names and those at login have been compared and never matched,
// or have not matched since `match` changed. Otherwise it returns "".
func (l *Ledger) Mismatch(ctx context.Context) (string, error) {
	if l.match == "" {
		return "", nil
	}
	m, _, err := record.Get[matching](ctx, l.store, l.keys.matching())
	if m.Attribute == "" || m.hasMatched(l.match) {
		return "", err
	}
	return l.mismatch(), nil
}

func (l *Ledger) mismatch() string {
	return fmt.Sprintf("no provisioned user's %s has matched anyone's X-User so far, "+
		"so a deactivation may end nothing; have the IdP send the same value in both, or change `match`", l.match)
}
