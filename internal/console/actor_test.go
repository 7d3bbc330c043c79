package console_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/peopletest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestEveryActorAgainstEveryAction(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One, peopletest.Two)
	owners := map[string]peopletest.Browser{"one": w.Member("one", "owner"), "two": w.Member("two", "owner")}
	w.Member("one", "target", "b:tester")
	w.Member("two", "target", "z:tester")
	viewing := w.Member("one", "viewing", "admin")
	testenv.Must(t,
		w.Records.Sessions.Change(t.Context(), viewing.Caller().Session.ID, func(s *people.Session) { s.AsTester = true }))

	// Each action is set up by the owner of the tenant that it is aimed at.
	type action func(b peopletest.Browser, conn, org string) peopletest.Reply
	actions := map[string]action{
		"members": func(b peopletest.Browser, _, org string) peopletest.Reply {
			return b.API(http.MethodGet, "members?org="+org, "")
		},
	}
	for _, role := range []string{"tester", "admin", "account_manager"} {
		grant := func(conn, org string) string {
			return fmt.Sprintf(`{"subject": "%s|target", "org": %q, "role": %q}`, conn, org, role)
		}
		invitation := func(conn, org string) string {
			return fmt.Sprintf(`{"email": "new@%s.example", "org": %q, "role": %q}`, conn, org, role)
		}
		actions[role+" give"] = func(b peopletest.Browser, conn, org string) peopletest.Reply {
			return b.API(http.MethodPost, "grants", grant(conn, org))
		}
		actions[role+" withdraw"] = func(b peopletest.Browser, conn, org string) peopletest.Reply {
			owners[conn].Create("grants", grant(conn, org))
			return b.API(http.MethodDelete, "grants?subject="+conn+"|target&org="+org+"&role="+role, "")
		}
		actions[role+" invite"] = func(b peopletest.Browser, conn, org string) peopletest.Reply {
			return b.API(http.MethodPost, "invitations", invitation(conn, org))
		}
		actions[role+" uninvite"] = func(b peopletest.Browser, conn, org string) peopletest.Reply {
			return b.API(http.MethodDelete, "invitations/"+owners[conn].Create("invitations", invitation(conn, org)).ID, "")
		}
	}
	proposal := func(conn string) string { return `{"subject": "` + conn + `|target"}` }
	decide := func(verdict string) action {
		return func(b peopletest.Browser, conn, _ string) peopletest.Reply {
			return b.API(http.MethodPost, "proposals/"+owners[conn].Create("proposals", proposal(conn)).ID+"/"+verdict, "")
		}
	}
	global := map[string]action{
		"approve": decide("approve"),
		"reject":  decide("reject"),
		"propose": func(b peopletest.Browser, conn, _ string) peopletest.Reply {
			return b.API(http.MethodPost, "proposals", proposal(conn))
		},
		"managers": func(b peopletest.Browser, conn, _ string) peopletest.Reply {
			return b.API(http.MethodGet, "members?connection="+conn, "")
		},
		"demote": func(b peopletest.Browser, conn, _ string) peopletest.Reply {
			w.Member(conn, "demoted", "admin", "b:tester", "z:tester")
			return b.API(http.MethodDelete, "grants?subject="+conn+"|demoted&role=admin", "")
		},
		"promote": func(b peopletest.Browser, conn, _ string) peopletest.Reply {
			return b.API(http.MethodPost, "grants", `{"subject": "`+conn+`|target", "role": "admin"}`)
		},
		"create-site": func(b peopletest.Browser, _, _ string) peopletest.Reply {
			return b.API(http.MethodPost, "sites", `{"id": "new"}`)
		},
	}

	for _, actor := range []struct {
		name    string
		browser peopletest.Browser
		orgs    string
		may     string
	}{
		{
			name:    "owner",
			browser: owners["one"],
			orgs:    "a b",
			may:     "members tester admin account_manager managers propose approve reject demote",
		},
		{
			name:    "site manager",
			browser: w.Member("one", "manager", "admin"),
			orgs:    "a b",
			may:     "members tester admin account_manager managers propose",
		},
		{
			name:    "account manager",
			browser: w.Member("one", "am", "a:account_manager", "b:tester"),
			orgs:    "a",
			may:     "members admin",
		},
		{name: "site admin", browser: w.Member("one", "admin", "a:admin", "z:admin"), orgs: "a", may: "members tester"},
		{name: "tester", browser: w.Member("one", "tester", "tester")},
		{name: "site manager viewing as tester", browser: viewing},
		{name: "namesake of the owner", browser: w.SignIn("two|n", "owner@one.example", "z:tester")},
	} {
		try := func(name string, act action, conn, org string, here bool) {
			t.Helper()
			verb, _, _ := strings.Cut(name, " ")
			allowed := here && slices.Contains(strings.Fields(actor.may), verb)
			got := act(actor.browser, conn, org)
			if allowed && got.Status/100 != 2 || !allowed && got.Code != refusal.Forbidden {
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
	owners["one"].API(http.MethodPost, "grants",
		`{"subject": "two|target", "org": "a", "role": "admin"}`).Refused(refusal.NotFound)
	owners["one"].API(http.MethodPost, "grants",
		`{"subject": "one|target", "org": "a", "role": "root"}`).Refused(refusal.BadRequest)
	owners["one"].API(http.MethodGet, "members?org=a", "").Lacks("two|", `"z"`)
}

func TestNoAccessStopsASiteManagerThere(t *testing.T) {
	manager := peopletest.NewWorld(t, peopletest.One).Member("one", "mia", "admin", "SPOTINST-b-NO_ACCESS")
	manager.Create("invitations", `{"email": "x@one.example", "org": "a", "role": "admin"}`)
	manager.API(http.MethodPost, "invitations",
		`{"email": "x@one.example", "org": "b", "role": "admin"}`).Refused(refusal.Forbidden)
}
