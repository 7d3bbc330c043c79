package console

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var (
	one        = tenant{name: "one", orgs: "a b", owners: "owner@one.example", domains: "one.example"}
	two        = tenant{name: "two", orgs: "z", owners: "owner@two.example"}
	everywhere = tenant{name: "staff", orgs: "*", owners: "owner@staff.example"}
	// big is an enterprise that has one of the organizations of one.
	big = tenant{name: "big", governs: "a c", owners: "chief@one.example", domains: "one.example"}
)

func TestEveryActorAgainstEveryAction(t *testing.T) {
	w := newWorld(t, one, two)
	owners := map[string]browser{"one": w.member("one", "owner"), "two": w.member("two", "owner")}
	w.member("one", "target", "b:tester")
	w.member("two", "target", "z:tester")
	viewing := w.member("one", "viewing", "admin")
	testenv.Must(t, w.records.Sessions.Change(t.Context(), viewing.caller().Session.ID, func(s *people.Session) { s.AsTester = true }))

	// Each action is set up by the owner of the tenant that it is aimed at.
	type action func(b browser, conn, org string) reply
	actions := map[string]action{
		"members": func(b browser, _, org string) reply {
			return b.api(http.MethodGet, "members?org="+org, "")
		},
	}
	for _, role := range []string{"tester", "admin", "account_manager"} {
		grant := func(conn, org string) string {
			return fmt.Sprintf(`{"subject": "%s|target", "org": %q, "role": %q}`, conn, org, role)
		}
		invitation := func(conn, org string) string {
			return fmt.Sprintf(`{"email": "new@%s.example", "org": %q, "role": %q}`, conn, org, role)
		}
		actions[role+" give"] = func(b browser, conn, org string) reply {
			return b.api(http.MethodPost, "grants", grant(conn, org))
		}
		actions[role+" withdraw"] = func(b browser, conn, org string) reply {
			owners[conn].create("grants", grant(conn, org))
			return b.api(http.MethodDelete, "grants?subject="+conn+"|target&org="+org+"&role="+role, "")
		}
		actions[role+" invite"] = func(b browser, conn, org string) reply {
			return b.api(http.MethodPost, "invitations", invitation(conn, org))
		}
		actions[role+" uninvite"] = func(b browser, conn, org string) reply {
			return b.api(http.MethodDelete, "invitations/"+owners[conn].create("invitations", invitation(conn, org)).ID, "")
		}
	}
	proposal := func(conn string) string { return `{"subject": "` + conn + `|target"}` }
	decide := func(verdict string) action {
		return func(b browser, conn, _ string) reply {
			return b.api(http.MethodPost, "proposals/"+owners[conn].create("proposals", proposal(conn)).ID+"/"+verdict, "")
		}
	}
	global := map[string]action{
		"approve": decide("approve"),
		"reject":  decide("reject"),
		"propose": func(b browser, conn, _ string) reply {
			return b.api(http.MethodPost, "proposals", proposal(conn))
		},
		"managers": func(b browser, conn, _ string) reply {
			return b.api(http.MethodGet, "members?connection="+conn, "")
		},
		"demote": func(b browser, conn, _ string) reply {
			w.member(conn, "demoted", "admin", "b:tester", "z:tester")
			return b.api(http.MethodDelete, "grants?subject="+conn+"|demoted&role=admin", "")
		},
		"promote": func(b browser, conn, _ string) reply {
			return b.api(http.MethodPost, "grants", `{"subject": "`+conn+`|target", "role": "admin"}`)
		},
		"create-site": func(b browser, _, _ string) reply {
			return b.api(http.MethodPost, "sites", `{"id": "new"}`)
		},
	}

	for _, actor := range []struct {
		name    string
		browser browser
		orgs    string
		may     string
	}{
		{"owner", owners["one"], "a b", "members tester admin account_manager managers propose approve reject demote"},
		{"site manager", w.member("one", "manager", "admin"), "a b", "members tester admin account_manager managers propose"},
		{"account manager", w.member("one", "am", "a:account_manager", "b:tester"), "a", "members admin"},
		{"site admin", w.member("one", "admin", "a:admin", "z:admin"), "a", "members tester"},
		{"tester", w.member("one", "tester", "tester"), "", ""},
		{"site manager viewing as tester", viewing, "", ""},
		{"namesake of the owner", w.signIn("two|n", "owner@one.example", "z:tester"), "", ""},
	} {
		try := func(name string, act action, conn, org string, here bool) {
			t.Helper()
			verb, _, _ := strings.Cut(name, " ")
			allowed := here && slices.Contains(strings.Fields(actor.may), verb)
			if got := act(actor.browser, conn, org); allowed && got.status/100 != 2 || !allowed && got.code != refusal.Forbidden {
				t.Errorf("%s, %s at %s %s: allowed should be %t, got %s", actor.name, name, conn, org, allowed, got)
			}
		}
		for name, act := range actions {
			for org, conn := range map[string]string{"a": "one", "b": "one", "z": "two"} {
				try(name, act, conn, org, strings.Contains(actor.orgs, org))
			}
		}
		for name, act := range global {
			try(name, act, "one", "", true)
			try(name, act, "two", "", false)
		}
	}
	owners["one"].api(http.MethodPost, "grants", `{"subject": "two|target", "org": "a", "role": "admin"}`).refused(refusal.NotFound)
	owners["one"].api(http.MethodPost, "grants", `{"subject": "one|target", "org": "a", "role": "root"}`).refused(refusal.BadRequest)
	owners["one"].api(http.MethodGet, "members?org=a", "").lacks("two|", `"z"`)
}

func TestNoAccessStopsASiteManagerThere(t *testing.T) {
	manager := newWorld(t, one).member("one", "mia", "admin", "SPOTINST-b-NO_ACCESS")
	manager.create("invitations", `{"email": "x@one.example", "org": "a", "role": "admin"}`)
	manager.api(http.MethodPost, "invitations", `{"email": "x@one.example", "org": "b", "role": "admin"}`).refused(refusal.Forbidden)
}
