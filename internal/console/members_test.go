package console

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestMembersOfAnotherConnectionShowOnlyStoredGrants(t *testing.T) {
	w := newWorld(t, one, everywhere)
	admin := w.member("one", "ann", "a:admin")
	w.member("staff", "hidden", "admin", "a:admin")
	admin.invite("guest@staff.example", "a", "tester").is(http.StatusCreated)
	w.member("staff", "guest", "other:admin").has("a", "tester")
	admin.list("org=a").contains("staff|guest").lacks("hidden", "other")
	w.member("one", "am", "a:account_manager").give("staff|guest", "a", "admin").is(http.StatusCreated)
}

func TestAGuessTellsNothingOfAnotherTenant(t *testing.T) {
	w := newWorld(t, one, two, everywhere, big)
	w.switchTo(connection.Trial)
	owner := w.member("one", "owner")
	for _, connection := range []string{"two", "staff", "big"} {
		w.signIn(connection+"|secret", "secret@one.example", "admin").token(map[string]string{"two": "z", "staff": "a", "big": "a"}[connection])
		for name, try := range map[string]func(user string) reply{
			"give":     func(user string) reply { return owner.give(connection+"|"+user, "a", "tester") },
			"withdraw": func(user string) reply { return owner.withdraw(connection+"|"+user, "a", "admin") },
			"cut off":  func(user string) reply { return owner.withdraw(connection+"|"+user, "a", "") },
			"remove":   func(user string) reply { return owner.remove(connection + "|" + user) },
			"propose": func(user string) reply {
				return owner.api(http.MethodPost, "proposals", `{"subject": "`+connection+"|"+user+`"}`)
			},
			"by mail": func(user string) reply {
				return owner.api(http.MethodPost, "proposals", `{"email": "`+user+`@one.example"}`)
			},
			"search":  func(user string) reply { return owner.list("org=a&q=" + user + "@one.example") },
			"by user": func(user string) reply { return owner.list("org=a&q=" + user) },
		} {
			testenv.Equal(t, name+" at "+connection, try("secret").String(), try("nobody").String())
		}
	}
	owner.give("staff|secret", "a", "tester").refused(refusal.NotFound)
	owner.send(http.MethodGet, "members?org=a", "").is(http.StatusOK).lacks("secret")

	// Whoever could work out an ID would learn from the refusal that it exists.
	first := owner.create("invitations", `{"email": "x@one.example", "org": "a", "role": "tester"}`).ID
	testenv.Equal(t, "the ID when asking twice", owner.create("invitations", `{"email": "x@one.example", "org": "a", "role": "tester"}`).ID, first)
	owner.api(http.MethodDelete, "invitations/"+first, "").is(http.StatusNoContent)
	if owner.create("invitations", `{"email": "x@one.example", "org": "a", "role": "tester"}`).ID == first {
		t.Error("an invitation's ID follows from its address")
	}
}

func TestMembersArePagedAndSearched(t *testing.T) {
	onBothStores(t, func(t *testing.T, kind string) {
		w := newWorldOn(t, kind, one)
		owner := w.member("one", "owner")
		var want []string
		for i := range 120 {
			name := fmt.Sprintf("User%03d", i)
			w.member("one", name, [][]string{{"a:tester"}, {"tester"}, {"a:admin", "admin"}, {"b:tester"}}[i%4]...)
			if i%8 >= 6 {
				owner.give("one|"+name, "a", "account_manager").is(http.StatusCreated)
			}
			if i%8 != 3 {
				want = append(want, "one|"+name)
			}
		}
		for _, limit := range []int{1, 7, 105, 1000} {
			if got := owner.subjects(fmt.Sprint("org=a&limit=", limit)); !slices.Equal(got, want) {
				t.Errorf("with a limit of %d, the members are %q", limit, got)
			}
		}
		testenv.Equal(t, "the next after a full last page", decode[roster](owner.list("org=b&q=user003@one.example&limit=1")).Next, "")
		page := owner.send(http.MethodGet, "members?org=a", "").contains("Next page")
		testenv.Equal(t, "rows", strings.Count(page.body, "<small>one|User"), pageSize)
		for q, want := range map[string]string{"user117": "[one|User117]", "USER002@one.example": "[one|User002]", "r11": "[one|User110 one|User111 one|User112 one|User113 one|User114 one|User116 one|User117 one|User118 one|User119]", "user003": "[]"} {
			testenv.Equal(t, "a search for "+q, fmt.Sprint(owner.subjects("org=a&limit=2&q="+q)), want)
		}
		owner.send(http.MethodGet, "members?org=a&q=%22%3E%3Cb%3E", "").contains("Nobody was found").lacks("<b>")
		for _, query := range []string{"limit=0", "limit=1001", "cursor=x", "cursor=-1.", "cursor=0.!"} {
			owner.list("org=a&" + query).refused(refusal.BadRequest)
		}
	})
}

func TestMembersFollowTheRules(t *testing.T) {
	w := newWorld(t, one)
	owner := w.member("one", "owner")
	w.member("one", "ann", "b:tester", "ops")
	w.member("one", "bob", "a:tester")
	testenv.Equal(t, "before", fmt.Sprint(owner.subjects("org=a")), "[one|bob]")
	stale := *w.Console
	staleRecords := w.records
	w.tenant("one").alias = "ops"
	w.load()
	testenv.Equal(t, "with the alias", fmt.Sprint(owner.subjects("org=a")), "[one|ann]")

	// A node that is yet to be reloaded lists a login under the old rules.
	current, currentRecords := w.Console, w.records
	w.Console, w.records = &stale, staleRecords
	w.member("one", "cy", "b:tester", "ops")
	w.Console, w.records = current, currentRecords
	testenv.Equal(t, "after a login elsewhere", fmt.Sprint(owner.subjects("org=a")), "[one|ann one|cy]")
}

func TestSomeoneWithManySitesIsListedAtEach(t *testing.T) {
	w := newWorld(t, everywhere)
	var groups []string
	for i := range 200 {
		groups = append(groups, fmt.Sprintf("s%03d:tester", i))
	}
	w.member("staff", "wide", groups...)
	owner := w.member("staff", "owner")
	for org, want := range map[string]string{"s000": "[staff|wide]", "s199": "[staff|wide]", "other": "[]", "": "[]"} {
		testenv.Equal(t, "the members of "+org, fmt.Sprint(owner.subjects("org="+org)), want)
	}
}

func TestGrantsNeedASiteAndLeaveNothingBehind(t *testing.T) {
	w := newWorld(t, everywhere)
	manager, bob := w.member("staff", "mia", "admin"), w.member("staff", "bob", "named:tester")
	manager.give("staff|bob", "shop", "admin").refused(refusal.NotFound)
	manager.invite("new@staff.example", "shop", "admin").refused(refusal.NotFound)
	manager.create("sites", `{"id": "shop"}`)
	before := w.dump()
	for _, org := range []string{"shop", "named"} {
		manager.give("staff|bob", org, "admin").is(http.StatusCreated)
	}
	bob.has("shop", "admin")
	for _, org := range []string{"shop", "named"} {
		manager.withdraw("staff|bob", org, "admin").is(http.StatusNoContent)
	}
	for line := range strings.Lines(w.dump()) {
		if !strings.Contains(before, line) && !strings.HasPrefix(line, "sites-given:") {
			t.Errorf("left behind: %s", line)
		}
	}
	manager.invite("new@staff.example", "shop", "admin").is(http.StatusCreated)
}
