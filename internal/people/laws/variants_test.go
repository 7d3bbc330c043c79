package laws

import (
	"fmt"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/connection"
)

// Law 1 is also checked without the ledger, by playing a history again with a difference that must not help.

const (
	otherNameRule = "another name leaves more"
	swapRule      = "the order of independent steps matters"
)

func (v violation) isOfVariant() bool { return v.rule == otherNameRule || v.rule == swapRule }

// checkVariants checks the last step of a history against the history's variants.
func (j *judge) checkVariants(r runner, history []*step) {
	last := history[len(history)-1]
	outcomes := j.past[len(j.past)-1].outcomes
	if last.fault == (fault{}) && outcomes[0].reply.isOK() && takesFromAName(last.verb) {
		j.checkOtherName(r, history)
	}
	if len(history) > 1 && j.areIndependent(history) {
		j.checkSwapped(r, history)
	}
}

func takesFromAName(v verb) bool {
	return slices.Contains([]verb{deactivate, deleteUser, revokeSubject, forgetSubject, removeManager, withdrawRole}, v)
}

// checkOtherName gives the person another name before the last step, which must not leave them more.
func (j *judge) checkOtherName(r runner, history []*step) {
	seen := j.latest()
	take := history[len(history)-1]
	for _, ending := range underOtherNames(take, seen.config) {
		other, isDone := r.observeAfter(history[:len(history)-1], ending)
		if !isDone {
			continue
		}
		for _, key := range sortedHeld(other.passes) {
			lacks := func(role string) bool { return !seen.passes[key].has(role) }
			if slices.ContainsFunc(other.passes[key].roles, lacks) {
				j.report(takingFollowsNames, otherNameRule,
					"%s is %s, but %s if the last step is %s", key, seen.passes[key], other.passes[key], ending)
			}
		}
	}
}

// underOtherNames returns steps to take in place of take: with a rename, in another spelling, and across a switch.
func underOtherNames(take *step, c config) [][]*step {
	const number = 1000
	under := func(other name) *step {
		changed := *take
		changed.name = other
		return &changed
	}
	renamed := nameAt(take.name.conn(), take.name.human()+"9")
	renaming := &step{
		number:  number,
		verb:    rename,
		name:    take.name,
		newUser: renamed.user(),
		address: renamed.address(),
	}
	afterRename := under(renamed)
	if take.verb == removeManager || take.verb == withdrawRole {
		afterRename = take // the console knows only the names that have signed in
	}
	switchTo := func(mode connection.Mode) *step {
		return &step{number: number, verb: reload, change: change{option: modeOption, value: string(mode)}}
	}
	otherMode := connection.Enforced
	if c.mode == connection.Enforced {
		otherMode = connection.Disabled
	}
	return [][]*step{
		{renaming, afterRename},
		{under(nameAt(take.name.conn(), strings.ToUpper(take.name.user())))},
		{switchTo(otherMode), take, switchTo(c.mode)},
	}
}

// areIndependent reports whether the last two steps are those of two connections with no organization in common,
// or about two humans who have had nothing to do with each other.
func (j *judge) areIndependent(history []*step) bool {
	a := history[len(history)-2]
	b := history[len(history)-1]
	for _, s := range []*step{a, b} {
		isByName := s.verb == signIn || s.isSCIM() || takesFromAName(s.verb) || s.verb == giveRole
		if !isByName || s.verb == deleteGroup || s.fault != (fault{}) || s.isLate || s.browser != 0 {
			return false
		}
	}
	shared := func(org string) bool { return slices.Contains(j.reachOf(b), org) }
	if !slices.ContainsFunc(j.reachOf(a), shared) {
		return true
	}
	isInvitation := func(s *step) bool {
		return s.verb == invite || s.fault.meanwhile != nil && s.fault.meanwhile.verb == invite
	}
	return a.name.human() != b.name.human() && !slices.ContainsFunc(history, isInvitation)
}

// checkSwapped takes the last two steps in the other order, which must change nothing.
func (j *judge) checkSwapped(r runner, history []*step) {
	count := len(history)
	other, _ := r.observeAfter(history[:count-2], []*step{history[count-1], history[count-2]})
	want := fmt.Sprint(j.latest().passes)
	if got := fmt.Sprint(other.passes); got != want {
		j.report(takingFollowsNames, swapRule, "%s, but swapped %s", want, got)
	}
}
