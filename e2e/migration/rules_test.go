package migration

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// holders are the topics whose answers have a person's roles.
var holders = []topic{entry, member, login}

// rules are, for each law, all the ways in which it lets an answer differ from a release's.
var rules = map[law][]rule{
	takingFollowsNames: {
		{topics: holders, aspect: lostRole, applies: removedUnderAnotherName},
		{topics: holders, aspect: lostRole, applies: selfGivenAndRemoved},
		{topics: []topic{member}, aspect: appeared, applies: shownAsRemoved},
		{topics: holders, aspect: lostRole, applies: withdrawnUnderAnotherName},
		{topics: []topic{entry}, aspect: lostRole, applies: endedUnderAnotherName},
		{topics: []topic{entry}, aspect: otherRefusal, applies: refusedAsEnded},
		{topics: []topic{tokenList}, aspect: vanished, applies: listingEnded},
		{topics: []topic{entry, member}, aspect: lostRole, applies: demotedUnderNewName},
		{topics: []topic{guestLogin}, aspect: lostRole, applies: inviterDemotedAsAnother},
	},
	endedStaysEnded: {
		{topics: []topic{invitation}, aspect: vanished, applies: inviterDemoted},
	},
	nothingIsLost: {
		{topics: []topic{tokenList}, aspect: appeared, applies: seenByOwner},
		{topics: holders, aspect: gainedRole, applies: storedForCounterpart},
		{topics: []topic{login}, aspect: lostRole, applies: passedToEarlierLogin},
		{topics: []topic{entry}, aspect: otherSubject, applies: actsThroughServing},
		{topics: []topic{entry}, aspect: gainedRole, applies: servingGives},
		{topics: []topic{entry}, aspect: lostRole, applies: servingWithholds},
		{topics: []topic{entry}, aspect: lostRole, applies: servingHasDeactivated},
		{topics: []topic{entry}, aspect: otherRefusal, applies: servingHasDeactivated},
		{topics: []topic{guestLogin}, aspect: gainedRole, applies: servingBacksInvitation},
		{topics: []topic{guestLogin}, aspect: gainedRole, applies: counterpartsGrantBacksInvitation},
		{topics: []topic{member}, aspect: appeared, applies: dormantWithToken},
		{topics: []topic{member}, aspect: vanished, applies: dormantWithoutToken},
	},
}

// subject is who had the role that is lost, or has the one that is gained.
func (d deviation) subject() name {
	switch {
	case d.name.user != "":
		return d.name
	case d.aspect == gainedRole:
		return d.after.subject
	}
	return d.before.subject
}

// removal returns the place of the last removal as site manager that passes test and reaches the deviation, or -1.
func (d deviation) removal(test func(event) bool) int {
	return d.story.last(func(e event) bool {
		return e.is(removed) && test(e) && (e.name.side == d.subject().side || d.story.shared(d.where))
	})
}

// removedUnderAnotherName: a removal takes the role of site manager, whichever name was given it or was removed.
func removedUnderAnotherName(d deviation) bool {
	appointedAsAnother := d.story.has(func(e event) bool { return e.is(appointed) && e.name != d.subject() })
	place := d.removal(func(e event) bool { return e.name != d.subject() || appointedAsAnother })
	if place < 0 {
		return false
	}
	// An approval lifts a removal for its own subject, in the reach of the owner who gave it.
	lifted := d.story.after(place).has(func(e event) bool {
		return e.is(appointed) && e.name == d.subject() && e.name.side == d.story[place].name.side
	})
	// The first release kept no time for a removal, so an approval of another spelling is not known to be later.
	lifted = lifted && (!d.firstRelease || d.story[place].name == d.subject())
	byIdP := d.role.Org == "" && d.story.idpGives(d.subject(), noOrg, admin)
	byOwner := d.story.has(func(e event) bool { return e.is(appointed) })
	return d.role.Name == admin && (byIdP || byOwner) && !lifted
}

// selfGivenAndRemoved: a removal takes the roles that the person had given themselves.
func selfGivenAndRemoved(d deviation) bool {
	place := d.removal(func(event) bool { return true })
	if place >= 0 && d.firstRelease { // it kept no time for a removal
		place = len(d.story) - 1
	}
	return d.story[:place+1].has(func(e event) bool { return e.offers(d.where, d.role.Name) && e.by.user != "" })
}

// shownAsRemoved: each name is marked with the owner who removed the person.
func shownAsRemoved(d deviation) bool {
	by := nameOf(d.after.removedBy)
	return d.story.has(func(e event) bool { return e.is(removed) && e.name.side == by.side })
}

// withdrawnUnderAnotherName: a stored role is gone under every name, until it is given anew.
func withdrawnUnderAnotherName(d deviation) bool {
	place := d.story.last(func(e event) bool {
		return e.is(withdrawn) && e.org == d.where && e.role == d.role.Name && e.name != d.subject()
	})
	offers := func(e event) bool { return e.offers(d.where, d.role.Name) }
	givenAnew := d.story.after(place).has(func(e event) bool { return offers(e) && e.name == d.subject() })
	return d.story[:place+1].has(offers) && !givenAnew
}

// nearTie is how soon after an end under one name a credential of another may count as made before it.
// It is the second that nodes' clocks may differ by, and one more as a token's time has no fraction.
const nearTie = 2 * time.Second

// endsIn reports whether a release stored the event at a place as an end, which holds in org.
func (s story) endsIn(place int, org string) bool {
	e := s[place]
	// The releases stored one also when SCIM changed, brought back or replaced a leaver. Nothing tells those apart.
	touchesLeaver := e.is(reactivated, renamed, provisioned) && s[:place].isDeactivatedAt(e.name.side)
	// Nor did they store the reach, so a later one counts too.
	inReach := s[place:].has(func(later event) bool { return later.config.reaches(e.name.side, org) })
	return e.is(revoked, forgotten) || (e.is(deactivated, deleted) || touchesLeaver) && inReach
}

// ends reports whether an end under another of the person's names reaches a credential in org.
func (s story) ends(c *credential, org string) bool {
	// A release ended each linked name by itself, so even an act on the credential's name left an end under another.
	hasCounterpart := s.signedInAt(c.login.side.other())
	for i, e := range s {
		later := i > c.made && e.name != c.login
		underAnother := hasCounterpart || e.name.folded() != c.login.folded()
		tied := i < c.made && underAnother && c.began.Before(e.done.Add(nearTie))
		if s.endsIn(i, org) && (later || tied) {
			return true
		}
	}
	return false
}

func (d deviation) endsCredential(org string) bool { return d.story.ends(d.credential, org) }

// endedUnderAnotherName: a revocation, an erasure or a deactivation reaches what any name had made.
func endedUnderAnotherName(d deviation) bool {
	return d.after.refusal != "" && d.endsCredential(d.where)
}

// refusedAsEnded: where such a credential was refused before, it gets the code of one that has ended.
func refusedAsEnded(d deviation) bool {
	codes := []refusal.Code{refusal.LoginRequired, refusal.InvalidToken, refusal.TokenNotAuthorized}
	return slices.Contains(codes, refusal.Code(d.after.refusal)) && slices.ContainsFunc(orgs, d.endsCredential)
}

// listingEnded: a token is not listed where it has ended, nor to a session that has.
func listingEnded(d deviation) bool {
	return slices.ContainsFunc(placesOf(d.org), d.endsCredential) || d.story.ends(d.viewer, hq)
}

// demotedUnderNewName: a name that SCIM has renamed has only what the IdP's latest login gives too.
func demotedUnderNewName(d deviation) bool {
	old := d.subject()
	own := d.story.last(func(e event) bool { return d.story.isLoginAs(e, old) })
	latest := d.story.last(func(e event) bool { return e.is(signedIn, refusedLogin) && e.name.side == old.side })
	if len(d.story.laterNames(old)) == 0 || d.role.By != "" || latest <= own {
		return false
	}
	if d.org == noOrg {
		return !d.story.idpGives(d.story[latest].name, noOrg, d.role.Name)
	}
	return !d.story.idpGives(d.story[latest].name, d.where, d.role.Name)
}

// invitation returns the place of the invitation that the deviation is about.
func (d deviation) invitation() int {
	return d.story.last(func(e event) bool {
		asked := e.address+" "+e.role == d.key && e.org == d.org || strings.HasPrefix(e.address, d.name.user+"@")
		return e.is(invited, invitedGuest) && asked
	})
}

// neededToGive is the role at a site that lets someone give another there.
var neededToGive = map[string]string{tester: admin, admin: accountManager}

// idpBacks reports whether the IdP's last word on a name would let it make an invitation.
func (s story) idpBacks(n name, invitation event) bool {
	return s.idpGives(n, noOrg, admin) || s.idpGives(n, invitation.org, neededToGive[invitation.role])
}

// demotion reports whether the maker of the deviation's invitation has lost the role for it, under a name that counts.
func (d deviation) demotion(counts func(maker, demoted name) bool) bool {
	place := d.invitation()
	made := d.story[place]
	// Where the maker's connection is dormant, the one that serves has the word, whenever it spoke.
	isDormant := d.story.after(place).has(func(e event) bool { return !e.config.serves(made.by.side, made.org) })
	for i, e := range d.story {
		isCurrent := i > place || isDormant && e.name.side != made.by.side
		said := e.is(signedIn, refusedLogin, leftGroup) && isCurrent && !d.story[:i+1].idpBacks(e.name, made)
		withdrew := e.is(withdrawn) && e.role == neededToGive[made.role]
		taken := e.is(removed) || i > place && (withdrew || d.story.endsIn(i, made.org))
		if made.by.user != "" && (said || taken) && counts(made.by, e.name) {
			return true
		}
	}
	return false
}

// inviterDemoted: an invitation ends with its maker's role, where the releases let it wait for a promotion.
func inviterDemoted(d deviation) bool { return d.demotion(func(_, _ name) bool { return true }) }

// inviterDemotedAsAnother: it gives nothing if the role went under another name. The releases asked only the maker's.
func inviterDemotedAsAnother(d deviation) bool {
	return d.demotion(func(maker, demoted name) bool { return maker != demoted })
}

// servingBacksInvitation: an invitation outlives its maker's connection, if she could make it at the one that serves.
func servingBacksInvitation(d deviation) bool {
	made := d.story[d.invitation()]
	backs := d.story.has(func(e event) bool {
		return e.name.side == made.by.side.other() && (e.is(appointed, given) || d.story.idpBacks(e.name, made))
	})
	return !d.story.config().serves(made.by.side, made.org) && d.role.Name == made.role && d.org == made.org && backs
}

// counterpartsGrantBacksInvitation: the role that lets her invite may be a stored one that has passed to her.
func counterpartsGrantBacksInvitation(d deviation) bool {
	made := d.story[d.invitation()]
	isOffered := d.role.Name == made.role && d.org == made.org
	d.name = made.by
	d.role.Name = neededToGive[made.role]
	return isOffered && storedForCounterpart(d)
}

// seenByOwner: she sees her tokens across a rename and across a link. A mere spelling shares nothing.
func seenByOwner(d deviation) bool {
	maker := d.credential.login
	viewer := d.viewer.login
	isRename := func(from, to name) bool {
		return slices.ContainsFunc(d.story.laterNames(from), func(n name) bool { return n.folded() == to.folded() })
	}
	inSharedOrg := slices.ContainsFunc(slices.Collect(maps.Keys(d.credential.holders)), d.story.shared)
	return isRename(maker, viewer) || isRename(viewer, maker) || maker.side != viewer.side && inSharedOrg
}

// storedForCounterpart: a stored grant is held in its organization, whichever of the two connections serves it.
func storedForCounterpart(d deviation) bool {
	other := d.subject().side.other()
	// An enterprise keeps what it had taken over from a connection that is erased.
	erased := d.story.has(func(e event) bool { return e.is(connectionForgotten) })
	holds := slices.ContainsFunc(d.story.stored(d.where, d.role.Name), func(e event) bool {
		return e.is(invited) || e.name.side == other || erased
	})
	return holds && d.story.signedInAt(other) && d.story.shared(d.where)
}

// passedToEarlierLogin: it passes to the first who signed in, in any mode. The releases took the first while enforced.
func passedToEarlierLogin(d deviation) bool {
	return storedForCounterpart(d) && d.story.has(func(e event) bool {
		return e.is(signedIn, refusedLogin) && e.name.side == d.name.side && e.name != d.name
	})
}

// actor returns the connection through which a token must act in the deviation's organization.
func (d deviation) actor() side {
	maker := d.credential.login.side
	c := d.story.config()
	if !c.serves(maker, d.where) && c.serves(maker.other(), d.where) && d.story.signedInAt(maker.other()) {
		return maker.other()
	}
	return maker
}

// changedHands reports whether the release had a token act through another connection than the one that it must.
func (d deviation) changedHands() bool {
	return d.credential.tokenID != "" && d.before.subject.side != d.actor()
}

// actsThroughServing: a token acts through its maker's connection while that serves, else through the one that does.
func actsThroughServing(d deviation) bool {
	return d.changedHands() && d.after.subject.side == d.actor() && d.story.signedInAs(d.after.subject)
}

// servingGives: it then has the roles of that name, where it was authorized and has not ended.
func servingGives(d deviation) bool {
	_, authorized := d.credential.holders[d.org]
	gives := d.story.idpGives(d.subject(), d.where, d.role.Name) || len(d.story.stored(d.where, d.role.Name)) > 0
	return actsThroughServing(d) && authorized && d.before.refusal != string(refusal.InvalidToken) && gives
}

// servingWithholds: and it lacks those that the serving connection does not give.
func servingWithholds(d deviation) bool {
	isRemoved := d.role.Name == admin && d.story.has(func(e event) bool { return e.is(removed) })
	return d.changedHands() && d.story.has(func(e event) bool {
		isActor := e.is(signedIn, refusedLogin) && e.name.side == d.actor()
		if d.after.subject.side == d.actor() {
			isActor = d.story.isLoginAs(e, d.after.subject)
		}
		return isActor && (isRemoved || !d.story.idpGives(e.name, d.where, d.role.Name))
	})
}

// servingHasDeactivated: it is refused while the connection through which it must act has its owner deactivated.
func servingHasDeactivated(d deviation) bool {
	other := d.credential.login.side.other()
	for org := range d.credential.holders {
		d.where = org
		if d.actor() == other && d.story.isDeactivatedAt(other) && (org == d.org || d.aspect == otherRefusal) {
			return d.after.refusal != ""
		}
	}
	return false
}

// tokenActsAs reports whether this commit lets a token in as the deviation's member, where the member is dormant.
func (d deviation) tokenActsAs() bool {
	for _, c := range d.person.credentials {
		for _, org := range placesOf(d.org) {
			q := question{stage: d.stage, topic: entry, customer: d.customer, person: d.person, credential: c, org: org}
			if c.tokenID != "" && d.given[q].subject == d.name && !d.story.config().serves(d.name.side, org) {
				return true
			}
		}
	}
	return false
}

// dormantWithToken: an owner sees whose tokens act on a dormant connection's last word.
func dormantWithToken(d deviation) bool { return d.after.dormant && d.tokenActsAs() }

// dormantWithoutToken: and does not see those whose tokens have ended, or act as their counterpart.
func dormantWithoutToken(d deviation) bool { return d.before.dormant && !d.tokenActsAs() }
