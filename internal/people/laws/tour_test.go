package laws

import (
	"maps"
	"slices"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// tour is a history in which every kind of step is taken, and does its work. Steps that others refer to have numbers.
func tour() []*step {
	const (
		ada, bo               name = "acme|ada", "acme|bo"
		adaMail, boMail            = "ada@" + domain, "bo@" + domain
		manages, visits            = 101, 102
		token, otherToken          = 103, 104
		offer, otherOffer          = 105, 106
		proposal, turnedDown       = 107, 108
		second, third, fourth      = 109, 110, 111
	)
	inAcme := []string{acme}
	set := func(conn string, o option, value string) *step {
		return &step{verb: reload, change: change{conn: conn, option: o, value: value}}
	}
	steps := []*step{
		{verb: signIn, number: manages, name: ada, address: adaMail, role: manager, orgs: inAcme},
		{verb: chooseOrg, browser: manages, orgs: inAcme},
		{verb: viewAsTester, browser: manages},
		{verb: createToken, number: token, browser: manages, orgs: inAcme},
		{verb: createToken, number: otherToken, browser: manages, orgs: inAcme},
		{verb: authorizeToken, browser: manages, target: token, orgs: inAcme},
		{verb: revokeToken, browser: manages, target: otherToken},
		{verb: invite, number: offer, browser: manages, address: boMail, orgs: inAcme, role: tester},
		{verb: invite, number: otherOffer, browser: manages, address: boMail, orgs: inAcme, role: accountManager},
		{verb: withdrawInvitation, conn: acme, target: otherOffer},
		{verb: signIn, number: visits, name: bo, address: boMail, isForOtherSite: true},
		{verb: createToken, browser: visits, orgs: inAcme},
		{verb: withdrawRole, conn: acme, name: bo, orgs: inAcme, role: tester},
		{verb: giveRole, conn: acme, name: bo, orgs: inAcme, role: accountManager},
		{verb: propose, number: turnedDown, browser: manages, name: bo},
		{verb: reject, conn: acme, target: turnedDown},
		{verb: propose, number: proposal, browser: manages, name: bo},
		{verb: approve, conn: acme, target: proposal},
		{verb: invite, browser: visits, address: adaMail, orgs: inAcme, role: tester},
		{verb: removeManager, conn: acme, name: bo},
		{verb: signOut, browser: visits},

		set("", modeOption, string(connection.Enforced)),
		{verb: stopTokens, conn: holding, name: ada, orgs: inAcme},
		{verb: signIn, name: ada, address: adaMail, deniedIn: acme},
		set("", modeOption, string(connection.Trial)),
		{verb: signIn, number: second, name: ada, address: adaMail, role: manager, orgs: inAcme},
		{verb: invite, browser: second, address: boMail, orgs: inAcme, role: tester},
		{verb: signIn, number: third, name: ada, address: adaMail, orgs: inAcme},
		{verb: signIn, number: fourth, name: ada, address: adaMail, orgs: inAcme, isLate: true},
		{verb: endSession, browser: second, target: manages},
		{verb: signOutAtIdP, target: third},
		{verb: revokeSession, target: fourth},

		{verb: provision, name: ada, address: adaMail},
		{verb: joinGroup, name: ada},
		set(acme, groupsOption, on),
		{verb: invite, browser: second, address: boMail, orgs: inAcme, role: tester},
		{verb: leaveGroup, name: ada},
		{verb: joinGroup, name: ada},
		{verb: invite, browser: second, address: boMail, orgs: inAcme, role: tester},
		{verb: deleteGroup, name: ada},
		{verb: joinGroup, name: ada},
		{verb: signIn, name: bo, address: boMail, orgs: inAcme},
		{verb: editUser, name: ada},
		{verb: rename, name: ada, newUser: "ada2", address: adaMail},
		{verb: deactivate, name: "acme|ada2"},
		{verb: reactivate, name: "acme|ada2"},
		{verb: deleteUser, name: "acme|ada2"},
		{verb: provision, name: ada, address: adaMail},

		set(globex, reachOption, "*"),
		{verb: createSite, conn: globex},
		set("", idleOption, on),
		{verb: signIn, name: "globex|bo", address: boMail, role: manager},
		{verb: stayIdle},
		{verb: rescue},
		{verb: revokeSubject, name: bo},
		{verb: forgetSubject, name: ada, all: true},
		{verb: revokeConnection, conn: acme},
		{verb: forgetConnection, conn: acme},
		{verb: provision, name: bo, address: boMail},
		set(globex, acceptOption, newPeople),
		{verb: refusedReload, change: change{conn: holding, option: acceptOption, value: newPeople}},
		{verb: lowerLimit, limit: tokenKind},
		{verb: restart},
	}
	for i, s := range steps {
		if s.number == 0 {
			s.number = i + 1
		}
	}
	return steps
}

func TestTheTourTakesEveryKindOfStep(t *testing.T) {
	p := newPlayer(t, newFiles(t), nil)
	defer p.close()
	taken := map[verb]bool{}
	for _, s := range tour() {
		answer := p.play(s)[0].reply
		testenv.Equal(t, "whether ["+s.String()+"] is acknowledged", answer.isOK(), s.deniedIn == "")
		taken[s.verb] = true
	}
	got := slices.Sorted(maps.Keys(taken))
	if want := slices.Sorted(maps.Keys(weights)); !slices.Equal(got, want) {
		t.Errorf("the tour takes %q, and random histories take %q", got, want)
	}
}
