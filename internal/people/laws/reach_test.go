package laws

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// These are histories of law 2: a connection acts only inside its reach.

func TestAnEnterpriseTakesNothingFromAnOrganizationThatHasLeft(t *testing.T) {
	takings := map[string]func(scene){
		"deactivation": func(s scene) { s.deactivate("holding|ada") },
		"deletion and a new user": func(s scene) {
			s.do(s.scim(holding).delete("Users", s.scim(holding).user("ada")))
			s.provision("holding|ada")
		},
	}
	for title, take := range takings {
		t.Run(title, func(t *testing.T) {
			withTwin(t, connection.Trial, func(s scene, hasLeft bool) {
				session := s.signIn("acme|ada", viewer)
				token := s.newToken(session, acme)
				s.do(s.owner(acme).give("acme|ada", acme, tester))
				s.switchTo(connection.Enforced)
				s.provision("holding|ada")
				atEnterprise := s.signIn("holding|ada", viewer)
				if hasLeft {
					s.set(holding, reachOption, initech)
				}
				take(s)
				s.has(atEnterprise, initech)
				s.switchTo(connection.Disabled)
				s.has(session, acme, either(hasLeft, roles(tester, viewer), nil)...)
				s.has(token, acme, either(hasLeft, roles(tester, viewer), nil)...)
			})
		})
	}
}

func TestATokenForTwoTenantsLosesOnlyTheOneThatDeactivatesHer(t *testing.T) {
	withTwin(t, connection.Disabled, func(s scene, isDeactivated bool) {
		s.provision("acme|ada")
		session := s.signIn("acme|ada", viewer)
		s.do(session.signIn(s.loginAs("globex|ada", viewer)))
		token := s.newToken(session, acme, globex)
		if isDeactivated {
			s.deactivate("acme|ada")
		}
		for _, b := range []bearer{session, token} {
			s.has(b, acme, either(isDeactivated, nil, roles(viewer))...)
			s.has(b, globex, viewer)
		}
		s.lists(session, token, true)
	})
}

func TestEditingAnInactiveUserEndsNothing(t *testing.T) {
	withTwin(t, connection.Trial, func(s scene, isEdited bool) {
		user := s.provision("acme|ada")
		s.signIn("acme|ada", viewer)
		s.switchTo(connection.Enforced)
		s.signIn("holding|ada", viewer)
		s.deactivate("acme|ada")
		token := s.newToken(s.signIn("holding|ada", viewer), acme, initech)
		if isEdited {
			s.do(s.scim(acme).replace(user, `"title": "Former", "active": false`))
		} else {
			// A second deactivation does end what she has made since the first.
			s.do(s.scim(acme).setActive(user, true))
			s.deactivate("acme|ada")
		}
		s.has(token, acme, either(isEdited, roles(viewer), nil)...)
		s.has(token, initech, viewer)
	})
}

func TestAnotherIdPUnderAConnectionsNameGetsNoSCIM(t *testing.T) {
	for title, hasSignedIn := range map[string]bool{"someone has signed in": true, "nobody has": false} {
		t.Run(title, func(t *testing.T) {
			withTwin(t, connection.Disabled, func(s scene, isAnother bool) {
				s.set(acme, groupsOption, on)
				s.do(s.scim(acme).addManager(s.provision("acme|jsmith")))
				if hasSignedIn {
					s.has(s.signIn("acme|jsmith"), acme, manager)
				}
				before := newNode(s.world, s.node.config)
				defer before.stop()
				s.set(acme, strangeIdPOption, either(isAnother, on, off))

				// This node has not been put in force, and learns of the change from the store alone.
				second := newNode(s.world, s.node.config)
				defer second.stop()
				for _, n := range []*node{s.node, second} {
					s.through(n, func() {
						listed := s.scim(acme).send(http.MethodGet, "Users", "")
						want := either(isAnother, refusal.IdPChanged.Status(), http.StatusOK)
						testenv.Equal(t, "the status of the list", listed.status, want)
						answer := s.newBrowser().signIn(s.loginAs("acme|jsmith"))
						s.refuses(answer, either(isAnother, refusal.IdPChanged, ""))
					})
				}
				s.through(before, func() { s.has(s.signIn("acme|jsmith"), acme, manager) })
			})
		})
	}
}

func TestErasingAConnectionKeepsNoOtherTenantWaiting(t *testing.T) {
	erasures := map[string]func(scene){
		"forget": func(s scene) { s.do(s.forget("connection=" + acme)) },
		"new_people": func(s scene) {
			accepted := change{conn: acme, option: acceptOption, value: newPeople}
			s.replace(newNode(s.world, accepted.appliedTo(s.node.config)))
			s.node.store.hook = s.visitDuringEachWrite()
			testenv.Must(s.t, s.node.takeEffect(s.world))
		},
	}
	for title, erase := range erasures {
		t.Run(title, func(t *testing.T) {
			s := newScene(t, connection.Disabled)
			s.signs = false
			session := s.signIn("acme|ada", viewer)
			s.has(session, acme, viewer)
			s.node.store.hook = s.visitDuringEachWrite()
			erase(s)
			s.node.store.hook = nil
			s.has(session, acme)
			if len(s.signIn("globex|ada", manager).roster(globex).Members) < 2 {
				t.Error("nobody signed in during the erasure")
			}
		})
	}
}

// visitDuringEachWrite returns a hook that holds a write up until a first login and a page of globex have been served.
func (s scene) visitDuringEachWrite() func() error {
	var isVisiting bool
	var visits int
	return func() error {
		if isVisiting {
			return nil
		}
		isVisiting = true
		visits++
		served := make(chan reply)
		go func() {
			b := s.newBrowser()
			b.signIn(s.loginAs(nameAt(globex, fmt.Sprint("visitor", visits)), manager))
			served <- b.send(http.MethodGet, "api/members?org="+globex, "")
		}()
		select {
		case page := <-served:
			testenv.Equal(s.t, "the status of the other tenant's page", page.status, http.StatusOK)
			isVisiting = false
		case <-time.After(testenv.Patience):
			s.t.Error("another tenant waits for the erasure")
			go func() { <-served }()
		}
		return nil
	}
}

func TestLowercaseUserCanBeRolledOut(t *testing.T) {
	s := newScene(t, connection.Disabled)
	session := s.signIn("acme|Ada", viewer)
	token := s.newToken(session, acme)
	s.do(s.owner(acme).give("acme|Ada", acme, tester))
	old := newNode(s.world, s.node.config)
	defer old.stop()
	s.set(acme, lowercaseOption, on)
	check := func(want name, bearers ...bearer) {
		t.Helper()
		for _, b := range bearers {
			s.has(b, acme, tester, viewer)
			s.actsInAcmeAs(b, want)
		}
	}

	check("acme|ada", session, token)
	s.through(old, func() { check("acme|Ada", session, token) })

	check("acme|ada", s.signIn("acme|Ada", viewer))
	var atOld *browser
	s.through(old, func() {
		check("acme|Ada", session, token)
		atOld = s.signIn("acme|Ada", viewer)
		check("acme|Ada", atOld)
	})
	check("acme|ada", session, token, atOld)
}
