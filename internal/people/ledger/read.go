package ledger

import (
	"context"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Get returns a resource, with its related attribute if that is asked for.
func (l *Ledger) Get(ctx context.Context, kind Kind, id string, related bool) (Resource, error) {
	e, err := l.entry(ctx, kind, id)
	if err != nil {
		return Resource{}, err
	}
	r := Resource{Attributes: e.Attributes}
	if !related {
		return r, nil
	}
	rel := relations{Ledger: l, kind: kind, groupNames: map[string]string{}}
	if err := rel.prepare(ctx, []string{id}); err != nil {
		return Resource{}, err
	}
	err = rel.add(ctx, &r, Part{All: true}, &l.allowance)
	return r, err
}

// entry returns the entry with that ID, and charges it to the allowance.
func (l *Ledger) entry(ctx context.Context, kind Kind, id string) (*entry, error) {
	found, err := getAll[entry](ctx, l.store, []string{id}, l.keys.entry(kind))
	if err != nil {
		return nil, err
	}
	if found[0] == nil {
		return nil, refuse(NotFound, "no %s has the id %.100q", kind, id)
	}
	return found[0], l.allowance.spend(found[0].Attributes.memory())
}

// relations reads the groups of users, or the members of groups, for one request.
type relations struct {
	*Ledger
	kind Kind
	// groupsOf has the IDs of the groups of the users who were last prepared.
	groupsOf map[string][]string
	// groupNames has every group that has been met, and "" for a deleted one.
	groupNames map[string]string
}

// prepare reads at once what add needs for a batch of resources.
func (r *relations) prepare(ctx context.Context, ids []string) error {
	if r.kind != User {
		return nil
	}
	r.groupsOf = map[string][]string{}
	var unnamed []string
	err := r.eachAccount(ctx, ids, func(user string, a *account) error {
		if a == nil {
			return nil
		}
		r.groupsOf[user] = a.Groups
		for _, group := range a.Groups {
			if _, met := r.groupNames[group]; !met {
				r.groupNames[group] = ""
				unnamed = append(unnamed, group)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for batch := range slices.Chunk(unnamed, 8*maxReaders) {
		names, err := getAll[string](ctx, r.store, batch, r.keys.groupName)
		if err != nil {
			return err
		}
		for i, name := range names {
			if name == nil {
				continue
			}
			r.groupNames[batch[i]] = *name
			if err := r.allowance.spend(memoryPerID + len(*name)); err != nil {
				return err
			}
		}
	}
	return nil
}

// add gives a prepared resource at least that part of its related attribute, and charges that to memory.
func (r *relations) add(ctx context.Context, to *Resource, part Part, memory *allowance) (err error) {
	id := to.Text(ID)
	if r.kind == Group {
		to.Members, err = r.members(ctx, id, part, memory)
		return err
	}
	var groups []Item
	for _, group := range r.groupsOf[id] {
		if name := r.groupNames[group]; name != "" {
			groups = append(groups, Item{Value: group, "display": name})
		}
	}
	if groups != nil {
		to.Attributes[Groups] = groups
	}
	return memory.spend(Attributes{Groups: groups}.memory())
}

// members returns, in order, those of a group's members that are in part, and charges them to memory.
func (l *Ledger) members(ctx context.Context, group string, part Part, memory *allowance) ([]string, error) {
	var members []string
	if !part.All {
		err := l.eachAccount(ctx, distinct(part.Values), func(user string, a *account) error {
			if a != nil && slices.Contains(a.Groups, group) {
				members = append(members, user)
			}
			return nil
		})
		return members, err
	}
	for user, err := range record.Members(ctx, l.store, l.keys.members(group)) {
		if err != nil {
			return nil, err
		}
		if err := memory.spend(memoryPerID); err != nil {
			return nil, err
		}
		members = append(members, user)
	}
	slices.Sort(members)
	return slices.Compact(members), nil
}

// eachAccount calls visit with the account of each user, or nil if there is none. It holds only a few at a time.
func (l *Ledger) eachAccount(ctx context.Context, users []string, visit func(user string, a *account) error) error {
	for batch := range slices.Chunk(users, l.allowance.batch()) {
		accounts, err := getAll[account](ctx, l.store, batch, l.keys.account)
		if err != nil {
			return err
		}
		for i, a := range accounts {
			if err := visit(batch[i], a); err != nil {
				return err
			}
		}
	}
	return nil
}

// distinct returns a sorted copy of ids, with each once.
func distinct(ids []string) []string {
	sorted := slices.Clone(ids)
	slices.Sort(sorted)
	return slices.Compact(sorted)
}
