package laws

import (
	"maps"
	"slices"
	"time"
)

// ledger is the account that the laws are checked against: what the steps have given, and what they have ended.
//
// It is no model of the product, and predicts no answer. It takes the product's word for whether a step was done.
// A gift counts if it may have been made, and an end only if it was acknowledged.
type ledger struct {
	names *names
	words words
	// credentials have every credential that may exist.
	credentials map[held]*credential
	gifts       []*gift
	ends        []end
	removals    []*removal
	// denials have when the NO_ACCESS that still counts was issued.
	denials map[denial]time.Time

	// inactive has the folded names that SCIM has deactivated or deleted, with the step.
	inactive map[name]int
	// retired has the folded names that may have been deleted or renamed. It is true for those that were.
	retired map[name]bool
	// groupMembers has the SCIM users who may be among the managers, by ID.
	groupMembers map[string]name
	// hasFolded has the connections that have had lowercase_user.
	hasFolded map[string]bool
	// lastTaken is when a step last may have taken something from a human.
	lastTaken map[string]time.Time

	// current is the number of the step that is being noted.
	current int
}

// credential is what is known of one in one organization.
type credential struct {
	owner name
	// issued is before made for a late login.
	made, issued time.Time
	// offer is what an invitation or a proposal gives. An invitation's is to an address.
	offer   gift
	address string
	ended   *ending
}

// ending says which law keeps something ended, and since which step.
type ending struct {
	law  law
	step int
}

// gift is a stored role. A manager's has no org.
type gift struct {
	to, by    name
	org, role string
	isSure    bool
	ended     *ending
}

// end takes from a person what they held before it, in orgs. The operator's has none, and reaches everywhere.
type end struct {
	name name
	orgs []string
	at   time.Time
}

// removal takes the role of site manager.
type removal struct {
	step    int
	name    name
	address string
	// reached has the folded names for which it holds, by organization. It only grows.
	reached map[string]map[name]bool
	// pardoned are the names of proposals that were approved since.
	pardoned []name
}

type denial struct {
	name name
	org  string
}

func newLedger() *ledger {
	return &ledger{
		names:        newNames(),
		words:        words{},
		credentials:  map[held]*credential{},
		denials:      map[denial]time.Time{},
		inactive:     map[name]int{},
		retired:      map[name]bool{},
		groupMembers: map[string]name{},
		hasFolded:    map[string]bool{},
		lastTaken:    map[string]time.Time{},
	}
}

// lawFor returns the law by which taking from one name reaches another.
func lawFor(takenFrom, reached name) law {
	if takenFrom == reached {
		return endedStaysEnded
	}
	return takingFollowsNames
}

// endCredentials ends those that match, as an act against that name. It is "" for an act that names nobody.
func (l *ledger) endCredentials(against name, matches func(held, *credential) bool) {
	for key, h := range l.credentials {
		if h.ended != nil || !matches(key, h) {
			continue
		}
		h.ended = &ending{law: endedStaysEnded, step: l.current}
		if against != "" {
			h.ended.law = lawFor(against, h.owner)
		}
	}
}

func (l *ledger) endGifts(against name, matches func(*gift) bool) {
	for _, g := range l.gifts {
		if g.ended == nil && matches(g) {
			g.ended = &ending{law: lawFor(against, g.to), step: l.current}
		}
	}
}

// wasLive reports whether an invitation or proposal had not ended before this step.
func (l *ledger) wasLive(h *credential) bool { return h.ended == nil || h.ended.step == l.current }

// spread takes the ends and removals to every name that is by now known to be the person's.
func (l *ledger) spread() {
	for _, e := range l.ends {
		l.endCredentials(e.name, func(key held, h *credential) bool { return l.reaches(e, key, h) })
	}
	for _, r := range l.removals {
		for org, reached := range r.reached {
			maps.Copy(reached, l.names.same(r.name, org))
			for other, address := range l.names.loginAddress {
				if other.conn() == r.name.conn() && address == r.address {
					reached[other] = true
				}
			}
		}
	}
}

func (l *ledger) reaches(e end, key held, h *credential) bool {
	isOwnName := h.owner.folded() == e.name.folded()
	precedes := h.made.Before(e.at) || isOwnName && h.issued.Before(e.at)
	if !precedes {
		return false
	}
	if e.orgs == nil {
		return l.names.same(e.name, anyOrg)[h.owner.folded()]
	}
	if key.kind == proposalKind {
		return isOwnName
	}
	return slices.Contains(e.orgs, key.org) && l.names.same(e.name, key.org)[h.owner.folded()]
}

// erase drops what is certain of the names that match, as the product may have.
func (l *ledger) erase(matches func(name) bool) {
	l.names.forget(matches)
	l.words.edit(matches, func(w *word) { w.isSure = false })
	l.ends = slices.DeleteFunc(l.ends, func(e end) bool { return matches(e.name) })
	maps.DeleteFunc(l.denials, func(d denial, _ time.Time) bool { return matches(d.name) })
}

// pardon is for an erasure that also takes what keeps people out.
func (l *ledger) pardon(matches func(name) bool) {
	maps.DeleteFunc(l.inactive, func(each name, _ int) bool { return matches(each) })
	l.removals = slices.DeleteFunc(l.removals, func(r *removal) bool {
		for _, reached := range r.reached {
			if slices.ContainsFunc(slices.Collect(maps.Keys(reached)), matches) {
				return true
			}
		}
		return false
	})
}

// findGift returns a live gift that may give a subject the role in org. Failing that, it returns one that has ended.
func (l *ledger) findGift(subject name, org, role string) *gift {
	var found *gift
	for _, g := range l.gifts {
		isFolded := l.hasFolded[subject.conn()] && g.to.folded() == subject.folded()
		mayPass := g.to == subject || isFolded || g.to.human() == subject.human() && l.names.isElsewhere(subject)
		if !mayPass || g.role != role || g.org != org && g.org != "" {
			continue
		}
		if found == nil || found.ended != nil {
			found = g
		}
	}
	return found
}

// mayHave reports whether anything that has not ended may give a subject the role in org.
func (l *ledger) mayHave(subject name, org, role string, c *config) bool {
	if g := l.findGift(subject, org, role); g != nil && g.ended == nil {
		return true
	}
	if role != manager || !c.providesGroups(subject.conn()) {
		return l.words.mayGive(subject, role, org, l.hasFolded[subject.conn()])
	}
	for _, member := range l.groupMembers {
		if member.conn() == subject.conn() && member.human() == subject.human() {
			return true
		}
	}
	return false
}

// isUntouched reports whether a human has one name at each connection, and nothing was ever taken from them.
func (l *ledger) isUntouched(human string) bool {
	return l.names.isSimple(human) && l.lastTaken[human].IsZero()
}
