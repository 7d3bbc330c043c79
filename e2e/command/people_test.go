package command

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestCheckShowsAChangedIdPAndForgetFreesTheName(t *testing.T) {
	t.Run("file", func(t *testing.T) { changeIdP(t, "store file") })
	t.Run("redis", func(t *testing.T) { changeIdP(t, fleet.RedisStore(redistest.Start(t, redistest.Options{}))) })
}

func changeIdP(t *testing.T, store string) {
	f := fleet.New(t)
	n := f.Start(fleet.Config{SAML: store})
	ada := f.SignIn(n, "ada")
	f.SignIn(n, "bo")
	check := func(status int) connectionOutput {
		t.Helper()
		return commandJSON[checkOutput](t, n, status, "check").Connections[0]
	}
	expect.Printed(t, check(0).KnownIdPEntityID, f.IdP.EntityID)

	f.IdP.EntityID = "urn:second"
	testenv.WriteFile(t, f.Metadata, f.IdP.MetadataXML())
	expect.Printed(t, check(1).Error, "idp_changed", "accept_idp urn:second same_people")
	n.Kill()
	expect.Printed(t, check(1).Error, "idp_changed")
	f.Configure(n, fleet.Config{SAML: store, Corp: "accept_idp urn:second new_people"})
	expect.Printed(t, check(0).Warnings[0], "erases the people")

	f.Configure(n, fleet.Config{SAML: store}).Start()
	n.AwaitStore()
	expect.RefusedAs(t, f.TryLogin(ada, "ada"), refusal.IdPChanged)
	_, stderr, _ := n.Run("saml", "forget", "--all")
	expect.Printed(t, stderr, "say what to forget")
	expect.Printed(t, n.MustRun("saml", "forget", "--subject", "corp|bo"), "People erased: 1. Sessions: 1.")
	if got := commandJSON[struct{ People int }](t, n, 0, "forget", "--connection", "corp"); got.People != 1 {
		t.Errorf("forget --connection erased %+v", got)
	}
	check(0)
	f.SignIn(n, "ada")
	expect.RefusedAs(t, ada.Fetch(fleet.Page), refusal.LoginRequired)
}
