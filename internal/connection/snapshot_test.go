package connection_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/testkit/testconn"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// holding has an organization's own connection, an enterprise's, and one that reaches everywhere.
func holding(t *testing.T, mode connection.Mode) *connection.Snapshot {
	domains := []string{"acme.example"}
	enterprise := connection.Enterprise{Organizations: []string{"a", "c"}, Mode: mode}
	return testconn.Snapshot(t, true,
		connection.Spec{Name: "own", Organizations: []string{"a", "b"}, EmailDomains: domains},
		connection.Spec{Name: "big", Enterprises: []connection.Enterprise{enterprise}, EmailDomains: domains},
		connection.Spec{Name: "staff", Organizations: []string{"*"}})
}

func namesOf(connections []*connection.Connection) string {
	var names []string
	for _, c := range connections {
		names = append(names, c.Name)
	}
	return strings.Join(names, " ")
}

func TestWhoServesInEachMode(t *testing.T) {
	for _, c := range []struct {
		mode                                   connection.Mode
		org, reaching, login, byEmail, dormant string
	}{
		{mode: connection.Disabled, org: "a", reaching: "own staff", login: "own", byEmail: "own", dormant: "big"},
		{mode: connection.Disabled, org: "c", reaching: "staff", login: "staff", dormant: "big"},
		{mode: connection.Trial, org: "a", reaching: "own big staff", login: "own", byEmail: "own"},
		{mode: connection.Trial, org: "c", reaching: "big staff", login: "big", byEmail: "big"},
		{mode: connection.Enforced, org: "a", reaching: "big", login: "big", byEmail: "big", dormant: "own staff"},
		{mode: connection.Enforced, org: "b", reaching: "own staff", login: "own", byEmail: "own"},
		{mode: connection.Enforced, org: "other", reaching: "staff", login: "staff"},
	} {
		s := holding(t, c.mode)
		what := fmt.Sprintf("%s, %s: ", c.mode, c.org)
		testenv.Equal(t, what+"reaching", namesOf(s.Reaching(c.org, nil)), c.reaching)
		testenv.Equal(t, what+"logins", namesOf(s.Logins(c.org, nil)), c.login)
		testenv.Equal(t, what+"by address", namesOf(s.LoginsByEmail("Ann@ACME.example", c.org, nil)), c.byEmail)
		testenv.Equal(t, what+"dormant", namesOf(s.Dormant([]string{c.org})), c.dormant)
	}
}

func TestForeignAddresses(t *testing.T) {
	own := holding(t, connection.Trial).Named("own")
	for _, c := range []struct{ user, email, want string }{
		{user: "ann", email: "Ann@ACME.example"},
		{user: "ann"},
		{user: "ann", email: "ann@sub.acme.example", want: "ann@sub.acme.example"},
		{user: "ann", email: "ann@other.example@acme.example", want: "ann@other.example@acme.example"},
		{user: "ann@other.example", email: "ann@acme.example", want: "ann@other.example"},
	} {
		if got := own.Foreign(c.user, c.email); got != c.want {
			t.Errorf("Foreign(%q, %q) = %q, want %q", c.user, c.email, got, c.want)
		}
	}
}
