package command

import (
	"net/http"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// personOutput spells the documented keys again, so that renaming one fails a test.
type personOutput struct {
	Subject   string `json:"subject"`
	Email     string `json:"email"`
	Name      string `json:"name"`
	State     string `json:"state"`
	LastLogin string `json:"last_login"`
	Sessions  int    `json:"sessions"`
	Tokens    int    `json:"tokens"`
}

type peopleOutput struct {
	People []personOutput `json:"people"`
	Next   string         `json:"next"`
}

// signInWithAddress returns a client that has signed in as user, with that address.
func signInWithAddress(f *fleet.Fleet, n *programs.Node, connection, user, email string) *testclient.Client {
	f.T.Helper()
	c := testclient.New(n.Addr())
	reply := c.Login(f.IdP, fleet.LoginURL(fleet.App, connection), time.Now(), func(r *testidp.Response) {
		fleet.User(user, "acme:tester", "globex:tester")(r)
		r.With("email", email).With("displayName", "Name of "+user).With("uid", "uid-"+user)
	})
	expect.Status(f.T, reply, http.StatusOK)
	return c
}

func withToken(n *programs.Node, token string) testclient.Reply {
	return testclient.New(n.Addr()).Fetch(fleet.Page, "Authorization", "Bearer "+token)
}

func TestALeaverIsFoundByAddress(t *testing.T) {
	t.Parallel()
	t.Run("file", func(t *testing.T) { findLeaver(t, "store file") })
	t.Run("redis", func(t *testing.T) { findLeaver(t, fleet.RedisStore(redistest.Start(t, redistest.Options{}))) })
}

func findLeaver(t *testing.T, store string) {
	f := fleet.New(t)
	n := f.Start(fleet.Config{SAML: store + "\nconsole"})
	ada := signInWithAddress(f, n, "corp", "00u1", "Ada@example.com")
	atPartner := signInWithAddress(f, n, "partner", "00u2", "ada@example.com")
	nada := signInWithAddress(f, n, "corp", "00u3", "nada@example.com")
	_, token := fleet.NewAccessToken(t, ada, fleet.App)
	if !n.HasLogLine(`"msg":"login"`, `"subject":"corp|00u1"`, `"email":"Ada@example.com"`) {
		t.Error("the login's line lacks the address")
	}

	type sessions struct{ Sessions []struct{ ID, Email string } }
	hers := commandJSON[sessions](t, n, 0, "sessions", "--email", "ADA@example.com").Sessions
	testenv.Equal(t, "her sessions", len(hers), 2)
	expect.Printed(t, n.MustRun("saml", "sessions"), "ADDRESS", "corp|00u1 Ada@example.com")
	atCorp := commandJSON[sessions](t, n, 0, "sessions", "--email", "ada@example.com", "--connection", "corp").Sessions
	testenv.Equal(t, "the address of her session at corp", atCorp[0].Email, "Ada@example.com")
	n.MustRun("saml", "revoke", "--session", atCorp[0].ID)
	expect.ServedAs(t, withToken(n, token), "00u1")

	first := commandJSON[peopleOutput](t, n, 0, "people", "--limit", "2")
	rest := commandJSON[peopleOutput](t, n, 0, "people", "--cursor", first.Next)
	testenv.Equal(t, "the people on two pages", [2]int{len(first.People), len(rest.People)}, [2]int{2, 1})
	found := commandJSON[peopleOutput](t, n, 0, "people", "--connection", "corp", "--search", "NAME OF 00U1").People[0]
	_, err := time.Parse(time.RFC3339, found.LastLogin)
	testenv.Must(t, err)
	testenv.Equal(t, "what is found", found, personOutput{
		Subject: "corp|00u1", Email: "Ada@example.com", Name: "Name of 00u1", State: "active",
		LastLogin: found.LastLogin, Sessions: 0, Tokens: 1,
	})

	wantFailure(t, n, []string{"saml", "revoke", "--email", "", "--connection", "corp"}, "empty")
	wantFailure(t, n, []string{"saml", "revoke", "--email", "ada@example.com", "--subject", "corp|00u3"}, "email")
	expect.Printed(t, n.MustRun("saml", "revoke", "--email", "bo@example.com", "--connection", "corp"), "ended: 0.")
	expect.Printed(t, n.MustRun("saml", "revoke", "--email", "ada@example.com", "--connection", "corp"), "deleted: 1.")
	testenv.Eventually(t, "the token to stop", func() bool {
		return expect.IsRefusedAs(withToken(n, token), refusal.InvalidToken)
	})
	expect.ServedAs(t, atPartner.Fetch(fleet.Page), "00u2")

	expect.Printed(t, n.MustRun("saml", "forget", "--email", "ada@example.com"), "People erased: 2. Sessions: 1.")
	fleet.AwaitRefusedAs(t, atPartner, refusal.LoginRequired)
	expect.ServedAs(t, nada.Fetch(fleet.Page), "00u3")
	testenv.Equal(t, "the people left", len(commandJSON[peopleOutput](t, n, 0, "people").People), 1)
	expect.Printed(t, n.MustRun("saml", "people"), "LAST LOGIN", "corp|00u3 nada@example.com Name of 00u3 active")
}
