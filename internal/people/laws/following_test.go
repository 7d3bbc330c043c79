package laws

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// These are histories of law 1: taking follows every name.

func TestAManagersRemovalFollowsARename(t *testing.T) {
	withTwin(t, connection.Disabled, func(s scene, isRemoved bool) {
		s.provision("acme|ada")
		s.signIn("acme|ada", manager, viewer)
		if isRemoved {
			s.do(s.owner(acme).removeManager("acme|ada"))
		}
		s.rename("acme|ada", "acme|lovelace")
		renamed := s.signIn("acme|lovelace", manager, viewer)
		s.has(renamed, acme, either(isRemoved, roles(viewer), roles(manager, viewer))...)
	})
}

func TestTakingReachesATokenFromBeforeARename(t *testing.T) {
	const renamed = "acme|lovelace"
	takings := []struct {
		name string
		take func(scene)
		left []string
	}{
		{name: "nothing", take: func(scene) {}, left: roles(manager, viewer)},
		{name: "demotion", take: func(s scene) { s.signIn(renamed, viewer) }, left: roles(viewer)},
		{name: "removal", take: func(s scene) { s.do(s.owner(acme).removeManager(renamed)) }, left: roles(viewer)},
		{name: "deactivation", take: func(s scene) { s.deactivate(renamed) }},
		{name: "revocation", take: func(s scene) { s.do(s.revoke("subject=" + renamed)) }},
		{name: "erasure", take: func(s scene) { s.do(s.forget("subject=" + renamed)) }},
	}
	for _, taking := range takings {
		t.Run(taking.name, func(t *testing.T) {
			s := newScene(t, connection.Disabled)
			s.provision("acme|ada")
			token := s.newToken(s.signIn("acme|ada", manager, viewer), acme)
			s.rename("acme|ada", renamed)
			s.lists(s.signIn(renamed, manager, viewer), token, true)
			s.actsInAcmeAs(token, "acme|ada")
			taking.take(s)
			s.has(token, acme, taking.left...)
		})
	}
}

func TestAnEnterprisesDeactivationOnTrialReachesTheOldConnection(t *testing.T) {
	for title, hasSignedIn := range map[string]bool{"she has signed in there": true, "she never has": false} {
		t.Run(title, func(t *testing.T) {
			withTwin(t, connection.Trial, func(s scene, isDeactivated bool) {
				old := s.signIn("acme|ada", manager)
				token := s.newToken(old, acme)
				s.do(old.invite("bo@"+domain, acme, tester))
				s.provision("holding|ada")
				if hasSignedIn {
					s.signIn("holding|ada", manager)
				}
				if isDeactivated {
					s.deactivate("holding|ada")
				}

				s.switchTo(connection.Enforced)
				s.has(token, acme, either(isDeactivated, nil, roles(manager))...)
				invited := s.signIn("holding|bo", viewer)
				s.has(invited, acme, either(isDeactivated, roles(viewer), roles(tester, viewer))...)

				s.switchTo(connection.Disabled)
				s.has(token, acme, either(isDeactivated, nil, roles(manager))...)
				s.refuses(old.createToken(acme), either(isDeactivated, refusal.LoginRequired, ""))
				// It refuses logins at its own connection alone.
				s.has(s.signIn("acme|ada", manager), acme, manager)
			})
		})
	}
}

func TestALoginOnTrialLinksAsALaterOneDoes(t *testing.T) {
	withTwin(t, connection.Trial, func(s scene, isRevoked bool) {
		token := s.newToken(s.signIn("acme|ada", viewer), acme)
		s.do(s.owner(acme).give("acme|ada", acme, tester))
		session := s.signIn("holding|ada", viewer)
		s.switchTo(connection.Enforced)
		s.has(session, acme, tester, viewer)
		s.has(session, initech, viewer)
		s.actsInAcmeAs(token, "holding|ada")
		if isRevoked {
			s.do(s.revoke("subject=holding|ada"))
		}
		s.has(token, acme, either(isRevoked, nil, roles(tester, viewer))...)
	})
}

func TestWhatWasMadeWhileEnforcedIsHersAfterARollBack(t *testing.T) {
	takings := []struct {
		name string
		take func(s scene, b *browser, token made)
		left []string
	}{
		{name: "nothing", take: func(scene, *browser, made) {}, left: roles(manager, tester)},
		{
			name: "demotion",
			take: func(s scene, _ *browser, _ made) { s.signIn("acme|ada", viewer) },
			left: roles(tester, viewer),
		},
		{name: "deactivation", take: func(s scene, _ *browser, _ made) { s.deactivate("acme|ada") }},
		{name: "she revokes it", take: func(s scene, b *browser, token made) { s.do(b.delete("tokens/" + token.ID)) }},
	}
	for _, taking := range takings {
		t.Run(taking.name, func(t *testing.T) {
			s := newScene(t, connection.Enforced)
			s.provision("acme|ada")
			token := s.newToken(s.signIn("holding|ada", manager), acme)
			s.do(s.owner(holding).give("holding|ada", acme, tester))
			s.switchTo(connection.Disabled)
			session := s.signIn("acme|ada", manager)
			s.has(session, acme, manager, tester)
			s.actsInAcmeAs(token, "acme|ada")
			s.lists(session, token, true)
			taking.take(s, session, token)
			s.has(token, acme, taking.left...)
		})
	}
}
