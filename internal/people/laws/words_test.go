package laws

import (
	"slices"
	"time"
)

// word is what an IdP said of a user at one login.
type word struct {
	issued    time.Time
	isManager bool
	viewerIn  []string
	// isSure is false if the product may not have it.
	isSure bool
}

func (w word) gives(role, org string) bool {
	if role == manager {
		return w.isManager
	}
	return role == viewer && slices.Contains(w.viewerIn, org)
}

// words has, for each exact name, the words that may be its latest.
type words map[name][]word

func (w words) add(of name, said word) {
	if slices.ContainsFunc(w[of], func(other word) bool { return other.isSure && other.issued.After(said.issued) }) {
		return
	}
	if said.isSure {
		w[of] = slices.DeleteFunc(w[of], func(other word) bool { return other.issued.Before(said.issued) })
	}
	w[of] = append(w[of], said)
}

// edit changes the words of the names that match.
func (w words) edit(matches func(name) bool, change func(*word)) {
	for of, said := range w {
		for i := range said {
			if matches(of) {
				change(&said[i])
			}
		}
	}
}

// latest returns a name's word, if there is no doubt of it.
func (w words) latest(of name) (word, bool) {
	if len(w[of]) != 1 {
		return word{}, false
	}
	return w[of][0], w[of][0].isSure
}

// mayGive reports whether a name's latest word may give a role. With anySpelling, that of another spelling counts too.
func (w words) mayGive(to name, role, org string, anySpelling bool) bool {
	for of, said := range w {
		counts := of == to || anySpelling && of.folded() == to.folded()
		if counts && slices.ContainsFunc(said, func(each word) bool { return each.gives(role, org) }) {
			return true
		}
	}
	return false
}

// hasSince reports whether any spelling of a name has a word that was issued at that time or later.
func (w words) hasSince(n name, since time.Time) bool {
	for of, said := range w {
		isSince := func(each word) bool { return !each.issued.Before(since) }
		if of.folded() == n.folded() && slices.ContainsFunc(said, isSince) {
			return true
		}
	}
	return false
}
