package laws

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// These are histories of law 3: what has ended stays ended.

const addressOfBo = "bo@" + domain

func TestWithdrawingARoleWithdrawsAnInvitationToIt(t *testing.T) {
	withTwin(t, connection.Disabled, func(s scene, isWithdrawn bool) {
		s.signIn("acme|bo", viewer)
		s.do(s.owner(acme).invite(addressOfBo, acme, tester))
		s.do(s.owner(acme).give("acme|bo", acme, tester))
		if isWithdrawn {
			s.do(s.owner(acme).withdraw("acme|bo", acme, tester))
		}
		s.has(s.signIn("acme|bo", viewer), acme, either(isWithdrawn, roles(viewer), roles(tester, viewer))...)
	})
}

func TestAnInvitersPromotionDoesNotBringAnInvitationBack(t *testing.T) {
	withTwin(t, connection.Disabled, func(s scene, isDemoted bool) {
		s.do(s.signIn("acme|ada", manager).invite(addressOfBo, acme, tester))
		if isDemoted {
			s.signIn("acme|ada", viewer)
		}
		s.signIn("acme|ada", manager)
		s.has(s.signIn("acme|bo", viewer), acme, either(isDemoted, roles(viewer), roles(tester, viewer))...)
	})
}

func TestAnEnterprisesDemotionEndsAnInvitationFromBeforeTheSwitch(t *testing.T) {
	withTwin(t, connection.Disabled, func(s scene, isDemoted bool) {
		s.do(s.signIn("acme|ada", manager).invite(addressOfBo, acme, tester))
		s.switchTo(connection.Enforced)
		s.signIn("holding|ada", either(isDemoted, viewer, manager))
		s.has(s.signIn("holding|bo", viewer), acme, either(isDemoted, roles(viewer), roles(tester, viewer))...)
	})
}

func TestTurningProvisionedGroupsOffBringsNoGroupBack(t *testing.T) {
	s := newScene(t, connection.Disabled)
	session := s.signIn("acme|ada", manager, viewer)
	user := s.provision("acme|ada")
	s.do(s.scim(acme).addManager(user))
	s.set(acme, groupsOption, on)
	s.has(session, acme, manager, viewer)
	s.do(s.scim(acme).dropManager(user))
	s.has(session, acme, viewer)
	s.set(acme, groupsOption, off)
	s.has(session, acme, viewer)

	s.signIn("acme|ada", manager, viewer)
	s.has(session, acme, manager, viewer)
}

func TestANoAccessFromADormantConnectionCounts(t *testing.T) {
	withTwin(t, connection.Disabled, func(s scene, isDenied bool) {
		token := s.newToken(s.signIn("acme|ada", manager), acme)
		s.switchTo(connection.Enforced)
		dormant := s.loginAs("acme|ada", manager, viewer)
		dormant.deniedIn = either(isDenied, acme, "")
		s.refuses(s.newBrowser().signIn(dormant), refusal.ConnectionOverridden)
		// What else it says gives nothing.
		s.has(token, acme, either(isDenied, nil, roles(manager))...)
	})
}

func TestRemovingAMemberWithdrawsHerOpenInvitations(t *testing.T) {
	for title, offered := range map[string]string{"a form that was sent again": tester, "a promotion": accountManager} {
		t.Run(title, func(t *testing.T) {
			withTwin(t, connection.Disabled, func(s scene, isRemoved bool) {
				s.do(s.owner(acme).invite(addressOfBo, acme, tester))
				s.has(s.signIn("acme|bo"), acme, tester)
				s.do(s.owner(acme).invite(addressOfBo, acme, offered))
				if isRemoved {
					s.do(s.owner(acme).withdraw("acme|bo", acme, tester))
				}
				again := s.newBrowser()
				s.refuses(again.signIn(s.loginAs("acme|bo")), either(isRemoved, refusal.NoGrants, ""))
				both := either(offered == tester, roles(tester), roles(offered, tester))
				s.has(again, acme, either(isRemoved, nil, both)...)
			})
		})
	}
}

func TestRemovingAMemberEndsHerTokensAtTheSite(t *testing.T) {
	withTwin(t, connection.Disabled, func(s scene, isLastRole bool) {
		fromIdP := either(isLastRole, nil, roles(viewer))
		s.do(s.owner(acme).invite(addressOfBo, acme, tester))
		token := s.newToken(s.signIn("acme|bo", fromIdP...), acme)
		s.do(s.owner(acme).withdraw("acme|bo", acme, tester))
		s.has(token, acme, fromIdP...)

		s.do(s.owner(acme).invite(addressOfBo, acme, tester))
		s.has(s.signIn("acme|bo", fromIdP...), acme, append(fromIdP, tester)...)
		s.has(token, acme, either(isLastRole, nil, roles(tester, viewer))...)
	})
}

func TestRemovingAsManagerSomeoneWhoIsNoneIsRefused(t *testing.T) {
	withTwin(t, connection.Disabled, func(s scene, forgetsOrg bool) {
		session := s.signIn("acme|bo", viewer)
		s.do(s.owner(acme).give("acme|bo", acme, manager))
		answer := s.owner(acme).withdraw("acme|bo", either(forgetsOrg, "", acme), manager)
		s.refuses(answer, either(forgetsOrg, refusal.BadRequest, ""))
		s.has(session, acme, either(forgetsOrg, roles(manager, viewer), roles(viewer))...)

		// No removal is on record to override the IdP.
		s.do(s.owner(acme).give("acme|bo", acme, manager))
		s.do(s.owner(acme).withdraw("acme|bo", acme, manager))
		s.has(s.signIn("acme|bo", manager), acme, manager)
	})
}
