package console_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/peopletest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestMembersOfAnotherConnectionShowOnlyStoredGrants(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One, peopletest.Everywhere)
	admin := w.Member("one", "ann", "a:admin")
	w.Member("staff", "hidden", "admin", "a:admin")
	admin.Invite("guest@staff.example", "a", "tester").Is(http.StatusCreated)
	w.Member("staff", "guest", "other:admin").Has("a", "tester")
	admin.List("org=a").Contains("staff|guest").Lacks("hidden", "other")
	w.Member("one", "am", "a:account_manager").Give("staff|guest", "a", "admin").Is(http.StatusCreated)
}

func TestAGuessTellsNothingOfAnotherTenant(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One, peopletest.Two, peopletest.Everywhere, peopletest.Big)
	w.SwitchTo(connection.Trial)
	owner := w.Member("one", "owner")
	for _, connection := range []string{"two", "staff", "big"} {
		w.SignIn(connection+"|secret", "secret@one.example", "admin").Token(map[string]string{
			"two":   "z",
			"staff": "a",
			"big":   "a",
		}[connection])
		for name, try := range map[string]func(user string) peopletest.Reply{
			"give":     func(user string) peopletest.Reply { return owner.Give(connection+"|"+user, "a", "tester") },
			"withdraw": func(user string) peopletest.Reply { return owner.Withdraw(connection+"|"+user, "a", "admin") },
			"cut off":  func(user string) peopletest.Reply { return owner.Withdraw(connection+"|"+user, "a", "") },
			"remove":   func(user string) peopletest.Reply { return owner.Remove(connection + "|" + user) },
			"propose": func(user string) peopletest.Reply {
				return owner.API(http.MethodPost, "proposals", `{"subject": "`+connection+"|"+user+`"}`)
			},
			"by mail": func(user string) peopletest.Reply {
				return owner.API(http.MethodPost, "proposals", `{"email": "`+user+`@one.example"}`)
			},
			"search":  func(user string) peopletest.Reply { return owner.List("org=a&q=" + user + "@one.example") },
			"by user": func(user string) peopletest.Reply { return owner.List("org=a&q=" + user) },
		} {
			testenv.Equal(t, name+" at "+connection, try("secret").String(), try("nobody").String())
		}
	}
	owner.Give("staff|secret", "a", "tester").Refused(refusal.NotFound)
	owner.Send(http.MethodGet, "members?org=a", "").Is(http.StatusOK).Lacks("secret")

	// Whoever could work out an ID would learn from the refusal that it exists.
	first := owner.Create("invitations", `{"email": "x@one.example", "org": "a", "role": "tester"}`).ID
	testenv.Equal(t, "the ID when asking twice",
		owner.Create("invitations", `{"email": "x@one.example", "org": "a", "role": "tester"}`).ID, first)
	owner.API(http.MethodDelete, "invitations/"+first, "").Is(http.StatusNoContent)
	if owner.Create("invitations", `{"email": "x@one.example", "org": "a", "role": "tester"}`).ID == first {
		t.Error("an invitation's ID follows from its address")
	}
}

func TestMembersArePagedAndSearched(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		w := peopletest.NewWorldOn(t, kind, peopletest.One)
		owner := w.Member("one", "owner")
		var want []string
		for i := range 120 {
			name := fmt.Sprintf("User%03d", i)
			w.Member("one", name, [][]string{{"a:tester"}, {"tester"}, {"a:admin", "admin"}, {"b:tester"}}[i%4]...)
			if i%8 >= 6 {
				owner.Give("one|"+name, "a", "account_manager").Is(http.StatusCreated)
			}
			if i%8 != 3 {
				want = append(want, "one|"+name)
			}
		}
		for _, limit := range []int{1, 7, 105, 1000} {
			if got := owner.Subjects(fmt.Sprint("org=a&limit=", limit)); !slices.Equal(got, want) {
				t.Errorf("with a limit of %d, the members are %q", limit, got)
			}
		}
		testenv.Equal(t, "the next after a full last page",
			peopletest.Decode[console.Roster](owner.List("org=b&q=user003@one.example&limit=1")).Next, "")
		page := owner.Send(http.MethodGet, "members?org=a", "").Contains("Next page")
		testenv.Equal(t, "rows", strings.Count(page.Body, "<small>one|User"), console.PageSize)
		for q, want := range map[string]string{
			"user117":             "[one|User117]",
			"USER002@one.example": "[one|User002]",
			"r11": "[one|User110 one|User111 one|User112 one|User113 " +
				"one|User114 one|User116 one|User117 one|User118 one|User119]",
			"user003": "[]",
		} {
			testenv.Equal(t, "a search for "+q, fmt.Sprint(owner.Subjects("org=a&limit=2&q="+q)), want)
		}
		owner.Send(http.MethodGet, "members?org=a&q=%22%3E%3Cb%3E", "").Contains("Nobody was found").Lacks("<b>")
		for _, query := range []string{"limit=0", "limit=1001", "cursor=x", "cursor=-1.", "cursor=0.!"} {
			owner.List("org=a&" + query).Refused(refusal.BadRequest)
		}
	})
}

func TestMembersFollowTheRules(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One)
	owner := w.Member("one", "owner")
	w.Member("one", "ann", "b:tester", "ops")
	w.Member("one", "bob", "a:tester")
	testenv.Equal(t, "before", fmt.Sprint(owner.Subjects("org=a")), "[one|bob]")
	stale := *w.Console
	staleRecords := w.Records
	w.Tenant("one").Alias = "ops"
	w.Load()
	testenv.Equal(t, "with the alias", fmt.Sprint(owner.Subjects("org=a")), "[one|ann]")

	// A node that is yet to be reloaded lists a login under the old rules.
	current := w.Console
	currentRecords := w.Records
	w.Console = &stale
	w.Records = staleRecords
	w.Member("one", "cy", "b:tester", "ops")
	w.Console = current
	w.Records = currentRecords
	testenv.Equal(t, "after a login elsewhere", fmt.Sprint(owner.Subjects("org=a")), "[one|ann one|cy]")
}

func TestSomeoneWithManySitesIsListedAtEach(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.Everywhere)
	var groups []string
	for i := range 200 {
		groups = append(groups, fmt.Sprintf("s%03d:tester", i))
	}
	w.Member("staff", "wide", groups...)
	owner := w.Member("staff", "owner")
	for org, want := range map[string]string{"s000": "[staff|wide]", "s199": "[staff|wide]", "other": "[]", "": "[]"} {
		testenv.Equal(t, "the members of "+org, fmt.Sprint(owner.Subjects("org="+org)), want)
	}
}

func TestGrantsNeedASiteAndLeaveNothingBehind(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.Everywhere)
	manager := w.Member("staff", "mia", "admin")
	bob := w.Member("staff", "bob", "named:tester")
	manager.Give("staff|bob", "shop", "admin").Refused(refusal.NotFound)
	manager.Invite("new@staff.example", "shop", "admin").Refused(refusal.NotFound)
	manager.Create("sites", `{"id": "shop"}`)
	before := w.Dump()
	for _, org := range []string{"shop", "named"} {
		manager.Give("staff|bob", org, "admin").Is(http.StatusCreated)
	}
	bob.Has("shop", "admin")
	for _, org := range []string{"shop", "named"} {
		manager.Withdraw("staff|bob", org, "admin").Is(http.StatusNoContent)
	}
	for line := range strings.Lines(w.Dump()) {
		if !strings.Contains(before, line) && !strings.HasPrefix(line, "sites-given:") {
			t.Errorf("left behind: %s", line)
		}
	}
	manager.Invite("new@staff.example", "shop", "admin").Is(http.StatusCreated)
}
