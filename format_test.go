package caddysaml

import (
	"encoding/json"
	"flag"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// The files in each testdata/formatN were written by that format version and must open in every
// later release. Never write them again; a new version gets a folder of its own.

var writeFormat = flag.String("write-format", "", "write a store and keys of the present format to this `folder`")

// stored is what the clients of a stored format held.
type stored struct {
	At                                 time.Time
	Cookie, EndedCookie, DemotedCookie string
	Token, JWT, Proposal, UsedID       string
	LoginCookie, RequestID             string
}

var formatConfig = config{
	site:   scopedSite,
	global: delegated.global + "key_pair generated\nsession {\nidle_timeout 1h\n}",
}

var formatFiles = map[string]string{"sessions.db": "sessions.db", "key_pair.pem": "storage/" + keys.StorageKey}

func writeStoredFormat(t *testing.T, dir string) {
	r := start(t, formatConfig)
	owner := r.member("one", "owner")
	ended := r.member("one", "ended", "admin")
	demoted := r.member("one", "mia", "admin", "a:tester")
	used := r.unsolicited("one", as("zoë", "a:admin", "a:red, green"), with("mail", "zoe@one.example"))
	b, starting := r.browser(), r.browser()
	b.Deliver(used, "a")
	r.create(owner, "grants", `{"subject": "one|zoë", "org": "b", "role": "tester"}`)
	r.create(owner, "invitations", `{"email": "new@one.example", "org": "a", "role": "admin"}`)
	api(owner, http.MethodDelete, "grants?role=admin&subject=one|mia", "")
	s := stored{
		At:            now(),
		Cookie:        b.Cookie(appURL),
		EndedCookie:   ended.Cookie(appURL),
		DemotedCookie: demoted.Cookie(appURL),
		JWT:           r.jwt(b),
		UsedID:        used.AssertionID,
		Token:         r.create(b, "tokens", `{"name": "ci", "organizations": ["a"]}`).Token,
		Proposal:      r.create(owner, "proposals", `{"subject": "one|zoë"}`).ID,
		RequestID:     r.request(starting, inOrg("b")).ID,
		LoginCookie:   starting.Cookie(appURL),
	}
	ended.Post(logoutURL, nil)
	r.stop()
	testenv.Must(t, os.Mkdir(dir, 0o755))
	for name, path := range formatFiles {
		data, err := os.ReadFile(filepath.Join(r.dir, path))
		testenv.Must(t, err)
		testenv.Must(t, os.WriteFile(filepath.Join(dir, name), data, 0o644))
	}
	data, err := json.MarshalIndent(s, "", "\t")
	testenv.Must(t, err)
	testenv.Must(t, os.WriteFile(filepath.Join(dir, "clients.json"), data, 0o644))
}

func TestFormat1Opens(t *testing.T) { testFormatOpens(t, "testdata/format1") }

func TestFormat2Opens(t *testing.T) { testFormatOpens(t, "testdata/format2") }

func TestFormat3Opens(t *testing.T) { testFormatOpens(t, "testdata/format3") }

func TestFormat4Opens(t *testing.T) {
	if *writeFormat != "" {
		writeStoredFormat(t, *writeFormat)
	}
	testFormatOpens(t, "testdata/format4")
}

func testFormatOpens(t *testing.T, dir string) {
	read := func(name string) []byte {
		data, err := os.ReadFile(filepath.Join(dir, name))
		testenv.Must(t, err)
		return data
	}
	r := newRig(t)
	s := decode[stored](t, string(read("clients.json")))
	for name, path := range formatFiles {
		r.write(path, read(name))
	}
	advance(s.At.Add(time.Minute).Sub(now()))
	r.load(formatConfig)

	r.Sees(r.browser().Fetch(appURL+"/", "Cookie", s.Cookie), "X-Subject", "one|zo%C3%AB", "X-Email",
		"zoe@one.example", "X-Org", "a", "X-Role", "admin", "X-Groups", "red%2C green")
	r.Sees(r.browser().Fetch(inOrg("b"), "Cookie", s.Cookie), "X-Role", "tester")
	r.Refused(r.browser().Fetch(appURL+"/", "Cookie", s.EndedCookie), refusal.LoginRequired)
	r.Sees(r.browser().Fetch(inOrg("a"), "Cookie", s.DemotedCookie), "X-Roles", "tester")
	r.Sees(r.script(made{Token: s.Token}).Fetch(inOrg("a")), "X-Role", "admin")
	testenv.Equal(t, "the JWT's user", r.verifyJWT(s.JWT, appURL).User, "zoë")

	arrive := func(edits ...edit) *testidp.Response { return r.unsolicited("one", edits...) }
	r.Refused(r.browser().Deliver(arrive(as("x", "admin"), func(response *testidp.Response) {
		response.AssertionID = s.UsedID
	}), ""), refusal.Replayed)
	r.Refused(r.browser().Deliver(arrive(named("x@one.example", testidp.Email), with("groups", "admin")), ""),
		refusal.NameIDFormatChanged)
	r.Sees(r.member("one", "new").Fetch(inOrg("a")), "X-Role", "admin")
	r.Status(api(r.member("one", "owner"), http.MethodPost, "proposals/"+s.Proposal+"/approve", ""), http.StatusNoContent)

	starting := r.browser()
	starting.Header.Set("Cookie", s.LoginCookie)
	finish := starting.Post(appURL+"/saml/one/acs",
		arrive(as("x", "admin"), func(response *testidp.Response) { response.InResponseTo = s.RequestID }).Form(""))
	testenv.Equal(t, "a login under way", starting.Open(finish.Location()).Location(), inOrg("b"))
	testenv.Equal(t, "revoked", r.revoke("subject=one|zoë"), admin.Revoked{Sessions: 1, Tokens: 1})
}
