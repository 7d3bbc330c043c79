package apps

import (
	"encoding/base64"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/recipe"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const (
	askPrincipal = `<propfind xmlns="DAV:"><prop><current-user-principal/></prop></propfind>`
	event        = `BEGIN:VCALENDAR
VERSION:2.0
PRODID:-//caddy-saml//tests//EN
BEGIN:VEVENT
UID:dentist
DTSTAMP:20300101T000000Z
DTSTART:20300102T090000Z
SUMMARY:Dentist
END:VEVENT
END:VCALENDAR
`
)

// calendarApp has no cookies, and sends a password if it is given one.
func calendarApp(r *recipe.Recipe, user, password string) *testclient.Client {
	c := testclient.New(r.Addr())
	if password != "" {
		c.Header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user+":"+password)))
	}
	return c
}

func TestRadicale(t *testing.T) {
	t.Parallel()
	program := testenv.Program(t, "radicale")
	r := newRecipe(t, "Radicale", "calendar.example.com")
	port := testenv.FreePort(t)
	r.Replace("127.0.0.1:5232", "127.0.0.1:"+port)
	r.Relocate("/var/lib/radicale")
	settings := r.BlockAfter("`/etc/radicale/config`")
	config := testenv.WriteFile(t, filepath.Join(r.Dir, "radicale.conf"), []byte(settings))
	programs.StartServer(t, exec.Command(program, "--config", config), filepath.Join(r.Dir, "radicale.log"), port)
	r.Serve()
	discover := func(c *testclient.Client) testclient.Reply {
		return c.Do("PROPFIND", r.URL+"/", strings.NewReader(askPrincipal), "Depth", "0")
	}

	// A client sends its password only once it is challenged.
	challenge := discover(calendarApp(r, "", ""))
	expect.RefusedAs(t, challenge, refusal.LoginRequired)
	expect.Printed(t, strings.Join(challenge.Header.Values("WWW-Authenticate"), ", "), "Basic ")
	expect.RefusedAs(t, discover(calendarApp(r, "zoë", "unused")), refusal.LoginRequired)

	zoe := calendarApp(r, "anything", newToken(r, r.SignIn("zoë")))
	calendar := r.URL + "/zo%C3%AB/private/"
	expect.Printed(t, expect.Status(t, discover(zoe), http.StatusMultiStatus).Body, "<href>/zo%C3%AB/</href>")
	expect.Status(t, zoe.Do("MKCALENDAR", calendar, nil), http.StatusCreated)
	put := zoe.Do(http.MethodPut, calendar+"dentist.ics", strings.NewReader(event), "Content-Type", "text/calendar")
	expect.Status(t, put, http.StatusCreated)
	shows(t, zoe.Fetch(calendar+"dentist.ics"), "SUMMARY:Dentist")

	// The token says who it is, whatever name comes with it.
	bo := calendarApp(r, "zoë", newToken(r, r.SignIn("bo")))
	expect.Printed(t, expect.Status(t, discover(bo), http.StatusMultiStatus).Body, "<href>/bo/</href>")
	expect.Status(t, bo.Fetch(calendar+"dentist.ics"), http.StatusForbidden)
}
