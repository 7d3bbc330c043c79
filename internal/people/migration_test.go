package people_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/peopletest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// format1 writes keys and records as format 1 has them. The tests in e2e/release use the release itself.
type format1 struct {
	w   *peopletest.World
	ops []store.Op
}

func (f *format1) put(key, json string, sets map[string]string) {
	until := f.w.Now().Add(peopletest.Day)
	stamps := strings.NewReplacer("NOW", f.w.Now().Format(time.RFC3339Nano), "UNTIL", until.Format(time.RFC3339Nano))
	if strings.HasPrefix(key, "w:m:") {
		until = time.Time{}
	}
	f.ops = append(f.ops, store.Put(key, []byte("\x01"+stamps.Replace(json)), until))
	for set, member := range sets {
		if kind, name, ok := strings.Cut(set, ":"); ok {
			set = kind + ":" + record.Digest(name)
		}
		f.ops = append(f.ops, store.Add(set, member, until))
	}
}

func names(subject, email string) string {
	return fmt.Sprintf(`"connection":%q,"user":%q,"email":%q`,
		rights.ConnectionOf(subject), rights.UserOf(subject), email)
}

func (f *format1) login(subject, email, group string) peopletest.Browser {
	digest := record.Digest(subject)
	id := record.NewID()
	cookie := record.NewSecret()
	f.put("w:p:"+digest,
		`{`+names(subject, email)+`,"attributes":[{"name":"groups","values":["`+group+`"]}],"keep":"UNTIL"}`,
		map[string]string{"profiles:" + rights.ConnectionOf(subject): digest, "address:" + email: digest})
	f.put("w:s:"+id, `{"id":"`+id+`","created":"NOW","expires":"UNTIL","identities":[{"key":"k",`+names(subject, "")+
		`,"authenticated":"NOW","expires":"UNTIL"}]}`,
		map[string]string{"sessions": id, "sessions:" + subject: id})
	f.put("w:h:"+record.Digest(cookie), `{"session":"`+id+`","keys":["k"]}`, nil)
	return peopletest.Browser{W: f.w, Cookie: cookie}
}

func (f *format1) standing(subject, email, fields string) {
	digest := record.Digest(subject)
	f.put("w:m:"+digest, `{`+names(subject, email)+fields+`}`,
		map[string]string{"standings:" + rights.ConnectionOf(subject): digest, "standings-at:" + email: digest})
}

func (f *format1) token(authorizations string, subjects ...string) peopletest.Browser {
	secret, id := people.NewTokenSecret()
	sets := map[string]string{}
	for _, subject := range subjects {
		sets["tokens:"+subject] = id
		sets["tokens-via:"+rights.ConnectionOf(subject)] = id
	}
	f.put("w:t:"+id,
		`{"id":"`+id+`","name":"ci","created":"NOW","expires":"UNTIL","authorizations":[`+authorizations+`]}`, sets)
	return peopletest.Browser{W: f.w, Cookie: secret}
}

// oldStore fills w's store as the release leaves it after a switch, and returns the checks of the migrated one.
func oldStore(w *peopletest.World) (check func()) {
	f := &format1{w: w, ops: []store.Op{store.Delete("migrated"), store.Delete("lifetimes")}}
	f.login("one|owner", "owner@one.example", "")
	ann := f.login("one|Ann", "ann@one.example", "b:tester")
	heir := f.login("big|e1", "ann@one.example", "c:tester")
	f.standing("one|Ann", "ann@one.example",
		`,"grants":[{"org":"a","role":"account_manager","by":"one|owner","taken_over":["a"]},{"role":"admin","by":"one|owner","taken_over":["a"]}]`)
	f.standing("big|e1", "ann@one.example",
		`,"grants":[{"org":"a","role":"account_manager","by":"one|owner","former":"one|Ann"},{"org":"a","role":"admin","by":"one|owner","former":"one|Ann"}]`)
	script := f.token(`{"org":"a","subject":"big|e1","former":"one|Ann"},{"org":"b","subject":"one|Ann"}`,
		"big|e1", "one|Ann")

	// The enterprise has withdrawn its copy of Bob's role.
	bob := f.login("one|bob", "bob@one.example", "b:tester")
	f.login("big|e2", "bob@one.example", "c:tester")
	f.standing("one|bob", "bob@one.example", `,"grants":[{"role":"admin","by":"one|owner","taken_over":["a"]}]`)
	f.standing("big|e2", "bob@one.example", ``)

	mia := f.login("one|Mia", "mia@one.example", "admin")
	f.standing("one|Mia", "mia@one.example",
		`,"grants":[{"org":"b","role":"admin","by":"one|Mia"},{"org":"b","role":"tester","by":"one|owner"}],"demoted_by":"one|owner"`)
	inviter := f.login("one|Ivy", "ivy@one.example", "b:admin")
	inviterScript := f.token(`{"org":"b","subject":"one|Ivy"}`, "one|Ivy")
	for _, email := range []string{"kim@one.example", "lee@one.example"} {
		id := "w" + record.Digest(email)
		f.put("invitation:"+id,
			`{"id":"`+id+`","email":"`+email+`","org":"b","role":"tester","by":"one|Ivy","expires":"UNTIL"}`,
			map[string]string{"invitations-at:b": id, "invitations-to:" + email: id})
	}
	storetest.Write(w.T, w.Store, f.ops...)
	w.Mode = connection.Enforced

	return func() {
		w.T.Helper()
		script.ActsAs("a", "big|e1")
		script.Has("a", "admin,account_manager")
		script.Has("b", "admin,tester")
		heir.Has("a", "admin,account_manager")
		heir.Has("c", "tester")
		w.SignIn("big|e2", "bob@one.example", "c:tester").Has("a", "")
		bob.Has("b", "admin,tester")
		mia.Has("b", "tester")
		w.SignIn("one|mia", "", "admin", "b:tester").Has("b", "tester")
		w.SignIn("big|e3", "mia@one.example", "admin").Has("a", "")
		w.Member("one", "kim").Has("b", "tester")
		testenv.Equal(w.T, "members", fmt.Sprint(w.Member("one", "owner").Subjects("org=b")),
			"[one|Ann one|Ivy one|Mia one|bob one|kim one|mia]")

		tally := w.Revoke(people.Filter{Subject: "one|ivy"})
		testenv.Equal(w.T, "revoked", [3]int{tally.Sessions, tally.Tokens, tally.Invitations}, [3]int{1, 1, 1})
		inviter.Has("b", "")
		inviterScript.Has("b", "")

		w.SignIn("big|chief", "chief@one.example").Withdraw("big|e1", "a", "account_manager").Is(http.StatusNoContent)
		w.SwitchTo(connection.Disabled)
		script.ActsAs("a", "one|Ann")
		ann.Has("a", "admin")
		w.Tenant("one").IdP = "second"
		w.Load()
		testenv.Equal(w.T, "another IdP", refusal.CodeOf(w.Records.Bindings.Check(w.T.Context(), "one")),
			refusal.IdPChanged)
	}
}

func TestFormat1OpensWhole(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		w := peopletest.NewWorldOn(t, kind, peopletest.One, peopletest.Big)
		check := oldStore(w)
		w.Load()
		w.Logged("store_migrated", "one")
		check()
	})
}

func TestAMigrationThatIsKilledLosesNothing(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		for ops, finished := 0, false; !finished; ops += 11 {
			t.Run(fmt.Sprint(ops), func(t *testing.T) {
				finished = true // or a skip would never end
				w := peopletest.NewWorldOn(t, kind, peopletest.One, peopletest.Big)
				check := oldStore(w)
				finished = w.LoadAndCrash(ops)
				w.Restart()
				check()
			})
		}
	})
}

func TestNodesMigrateAtOnce(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		w := peopletest.NewWorldOn(t, kind, peopletest.One, peopletest.Big)
		check := oldStore(w)
		var nodes sync.WaitGroup
		for range 4 {
			node := &peopletest.World{T: t, Store: w.Store, Tenants: w.Tenants, Mode: w.Mode, Limits: w.Limits}
			nodes.Go(func() {
				if err := node.TryLoad(); err != nil {
					t.Error(err)
				}
			})
		}
		nodes.Wait()
		w.Load()
		check()
	})
}

func TestLowercaseUserAtTheUpgrade(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One)
	f := &format1{w: w, ops: []store.Op{store.Delete("migrated")}}
	first := f.login("one|ada", "ada@one.example", "a:admin")
	w.Advance(time.Second)
	last := f.login("one|Ada", "ada@one.example", "a:tester")
	f.standing("one|Ada", "ada@one.example", `,"grants":[{"org":"b","role":"admin","by":"one|owner"}]`)
	storetest.Write(t, w.Store, f.ops...)
	w.Tenant("one").Lowercase = true
	w.Load()
	for _, b := range []peopletest.Browser{first, last} {
		b.ActsAs("a", "one|ada")
		b.Has("a", "tester")
		b.Has("b", "admin")
	}
}
