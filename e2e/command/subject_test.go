package command

import (
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestAChangedSubjectAttributeIsNamed(t *testing.T) {
	t.Parallel()
	const changed = "subject_attribute has changed"
	f := fleet.New(t)
	before := fleet.Config{SAML: "console"}
	after := fleet.Config{SAML: "console", Corp: "subject_attribute uid"}
	n := f.Start(before)
	_, token := fleet.NewAccessToken(t, signInWithAddress(f, n, "corp", "00u1", "ada@example.com"), fleet.App)
	checkNamesIt := func() bool { return strings.Contains(n.MustRun("saml", "check"), changed) }
	healthNamesIt := func() bool {
		return strings.Contains(strings.Join(n.Health().Connections[0].Warnings, ""), changed)
	}

	f.Configure(n, after)
	testenv.Equal(t, "whether check names it before the reload", checkNamesIt(), true)
	n.Reload()
	n.AwaitLog(`"msg":"subject_changed"`, 1)
	testenv.Equal(t, "whether the health names it", healthNamesIt(), true)
	f.Configure(n, before).Reload()
	testenv.Equal(t, "whether check names it once it is undone", checkNamesIt(), false)

	n.Kill()
	f.Configure(n, after)
	expect.Printed(t, n.MustRun("saml", "check"), "named by the NameID", "caddy saml revoke --connection corp")
	n.Start()
	signInWithAddress(f, n, "corp", "00u1", "ada@example.com")
	testenv.Equal(t, "whether check names it after a login", checkNamesIt(), true)
	expect.ServedAs(t, withToken(n, token), "00u1")

	n.MustRun("saml", "revoke", "--connection", "corp")
	expect.RefusedAs(t, withToken(n, token), refusal.InvalidToken)
	testenv.Equal(t, "whether it is named after the remedy", checkNamesIt() || healthNamesIt(), false)
}
