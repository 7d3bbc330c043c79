package migration

import (
	"fmt"
	"maps"
	"path"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// law is a reason for which an answer may differ from a release's. That a connection acts only inside its reach
// is none: what a release deleted beyond it cannot come back.
type law string

const (
	takingFollowsNames law = "taking follows every name"
	endedStaysEnded    law = "what has ended stays ended"
	nothingIsLost      law = "nothing is lost that nobody took"
)

// aspect is one way in which two answers differ.
type aspect string

const (
	lostRole     aspect = "lost role"
	gainedRole   aspect = "gained role"
	otherSubject aspect = "other subject"
	otherRefusal aspect = "other refusal"
	otherDetail  aspect = "other detail"
	// These are for what is listed, or noted of a member, and has no roles.
	vanished aspect = "vanished"
	appeared aspect = "appeared"
)

// deviation is one aspect of a difference. A law must demand each one.
type deviation struct {
	difference
	aspect aspect
	// role is the one that is lost or gained, in the organization where.
	role  role
	where string
	// story goes up to the question, and given has all the answers of this commit.
	story story
	given answers
	// firstRelease is true for a history of the release that has no SCIM.
	firstRelease bool
}

// rule says when a law demands a deviation.
type rule struct {
	topics  []topic
	aspect  aspect
	applies func(deviation) bool
}

// demandedBy returns the law that demands d, and the name of its rule. The law is "" if none does.
func (d deviation) demandedBy() (law, string) {
	for _, each := range slices.Sorted(maps.Keys(rules)) {
		for _, r := range rules[each] {
			if d.person != nil && r.aspect == d.aspect && slices.Contains(r.topics, d.topic) && r.applies(d) {
				return each, path.Ext(runtime.FuncForPC(reflect.ValueOf(r.applies).Pointer()).Name())[1:]
			}
		}
	}
	return "", ""
}

// lawless returns the differences that no law demands, and logs how many deviations each rule has explained.
func (h *history) lawless(t *testing.T, before, after answers) (rest []difference) {
	explained := map[string]int{}
	for _, d := range differences(before, after) {
		for _, each := range h.deviations(d, after) {
			by, ruleName := each.demandedBy()
			if by == "" {
				d.unexplained = fmt.Sprint("(", each.aspect, " ", each.role.Name, ")")
				rest = append(rest, d)
				break
			}
			explained[fmt.Sprint(by, ": ", ruleName)]++
		}
	}
	for _, reason := range slices.Sorted(maps.Keys(explained)) {
		t.Logf("%4d times, %s", explained[reason], reason)
	}
	return rest
}

// deviations takes a difference apart. The members page may show the same roles in fewer or other words.
func (h *history) deviations(d difference, given answers) (all []deviation) {
	base := deviation{difference: d, given: given, where: d.org, firstRelease: !h.customers[0].scim}
	if d.person != nil {
		base.story = h.storyAt(d.question)
	}
	add := func(a aspect) {
		base.aspect = a
		all = append(all, base)
	}
	switch was, is := d.before, d.after; {
	case was.subject.user != "" && is.subject.user != "" && was.subject != is.subject:
		add(otherSubject)
	case was.refusal != "" && is.refusal != "":
		add(otherRefusal)
	case was.detail != "" && is.detail != "" && was.detail != is.detail:
		add(otherDetail)
	}
	if d.before.mark() != d.after.mark() {
		if d.before.mark() != "" {
			add(vanished)
		}
		if d.after.mark() != "" {
			add(appeared)
		}
	}
	if d.before.dormant != d.after.dormant { // the row comes and goes with its mark
		return all
	}
	places := []string{d.org}
	if d.topic == member {
		outside := func(org string) bool { return !h.configAt(d.stage, d.customer).reaches(d.name.side, org) }
		places = slices.DeleteFunc(placesOf(d.org), outside)
	}
	for _, base.where = range places {
		for _, base.role = range rolesBeyond(d.before, d.after, base.where) {
			if !base.isRestated() {
				add(lostRole)
			}
		}
		for _, base.role = range rolesBeyond(d.after, d.before, base.where) {
			if len(d.before.rolesIn(base.where, base.role.Name)) == 0 {
				add(gainedRole)
			}
		}
	}
	return all
}

// placesOf lists the organizations that an answer at a scope speaks of.
func placesOf(scope string) []string {
	if scope == noOrg {
		return slices.Clone(orgs)
	}
	return []string{scope}
}

// isRestated reports whether a role is still there, and only one of its origins is no longer shown: one of two,
// or the IdP's. A role that had one giver must keep that giver.
func (d deviation) isRestated() bool {
	hadOne := len(d.before.rolesIn(d.where, d.role.Name)) == 1
	return len(d.after.rolesIn(d.where, d.role.Name)) > 0 && (!hadOne || d.role.By == "")
}

func (r role) holdsIn(org string) bool {
	return !slices.ContainsFunc(r.NotIn, func(id string) bool { return strings.HasSuffix(id, "-"+org) })
}

// rolesIn lists the origins of one role in org.
func (a answer) rolesIn(org, roleName string) []role {
	return slices.DeleteFunc(slices.Clone(a.roles), func(r role) bool { return r.Name != roleName || !r.holdsIn(org) })
}

// rolesBeyond lists the roles that a has in org, and b lacks there with that origin.
func rolesBeyond(a, b answer, org string) (beyond []role) {
	for _, r := range a.roles {
		sameOrigin := func(other role) bool { return other.Org == r.Org && other.By == r.By }
		if r.holdsIn(org) && !slices.ContainsFunc(b.rolesIn(org, r.Name), sameOrigin) {
			beyond = append(beyond, r)
		}
	}
	return beyond
}

// storyAt returns a person's story with the steps that the survey had taken when it asked q.
func (h *history) storyAt(q question) story {
	s := slices.Clone(q.person.story)
	c := h.configAt(q.stage, q.customer)
	if q.stage != atUpgrade {
		s = append(s, event{action: reloaded, config: c})
	}
	if q.topic != login {
		return s
	}
	for _, each := range []stage{withoutGroups, asManager} {
		for _, through := range sides {
			e := event{action: signedIn, name: q.person.claimsAt(through).name, config: c}
			if each == asManager {
				e.groups = []string{admin}
			}
			if len(c.served(through)) > 0 {
				s = append(s, e)
			}
			if each == q.stage && through == q.side {
				return s
			}
		}
	}
	return s
}
