package caddysaml

import (
	"context"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/gate/stream"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestSessionLength(t *testing.T) {
	for _, c := range []struct {
		name          string
		config        config
		fromIdP, want time.Duration
	}{
		{name: "default", config: config{}, fromIdP: 0, want: 12 * time.Hour},
		{name: "the IdP's, shorter", config: config{}, fromIdP: time.Hour, want: time.Hour},
		{name: "the IdP's, longer", config: config{}, fromIdP: 5 * day, want: 5 * day},
		{name: "the IdP's, past the maximum", config: config{}, fromIdP: 90 * day, want: 30 * day},
		{name: "lifetime", config: config{global: "session {\nlifetime 1h\n}"}, fromIdP: 0, want: time.Hour},
		{
			name:    "max_lifetime alone",
			config:  config{global: "session {\nmax_lifetime 2h\n}"},
			fromIdP: 0,
			want:    2 * time.Hour,
		},
		{
			name:    "ignore_idp_expiry",
			config:  config{connection: "ignore_idp_expiry"},
			fromIdP: 5 * time.Minute,
			want:    12 * time.Hour,
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := start(t, c.config)
			began := now()
			b := r.signedIn(func(response *testidp.Response) {
				if c.fromIdP > 0 {
					response.SessionNotOnOrAfter = began.Add(c.fromIdP)
				}
			})
			expires, err := time.Parse(time.RFC3339, decode[sso.Whoami](t, b.Fetch(appURL+"/saml/whoami").Body).Expires)
			testenv.Must(t, err)
			testenv.Equal(t, "length", expires.Sub(began).Round(time.Minute), c.want)
			advance(c.want - time.Minute)
			events := r.stream(b, appURL+"/events")
			r.Reached(b.Fetch(appURL + "/"))
			advance(time.Minute + time.Second)
			r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
			testenv.Eventually(t, "the stream to end", closed(events))
		})
	}
}

func TestCookieIsAHandleForOneHost(t *testing.T) {
	r := start(t, config{})
	b := r.signedIn()
	first := b.Cookie(appURL)
	use := func(origin, cookie string) string { return r.browser().Fetch(origin+"/", "Cookie", cookie).Code() }
	testenv.Equal(t, "on its host", use(appURL, first), "")
	testenv.Equal(t, "after a stale one", use(appURL, secureCookie+"="+strings.Repeat("a", 43)+"; "+first), "")
	testenv.Equal(t, "on another host", use(wikiURL, first), "login_required")
	testenv.Equal(t, "without the prefix", use(appURL, strings.Replace(first, secureCookie, "caddy-saml", 1)),
		"login_required")
	r.browser().Post(wikiURL+"/saml/logout", nil, "Cookie", first)
	testenv.Equal(t, "after a logout on another host", use(appURL, first), "")

	data, err := os.ReadFile(filepath.Join(r.dir, "sessions.db"))
	testenv.Must(t, err)
	lacks(t, string(data)+r.log(), strings.TrimPrefix(first, secureCookie+"="))

	r.Reached(r.login(b, appURL+"/saml/login"))
	testenv.Equal(t, "after another login", use(appURL, first), "login_required")
	second := b.Cookie(appURL)
	r.Reached(r.login(b, wikiURL+"/"))
	testenv.Equal(t, "after a login on another host", use(appURL, second), "login_required")
}

func TestCopiedCookieGainsNothingFromLaterLogins(t *testing.T) {
	r := start(t, twoTenants(""))
	const other = "https://other.apps.example.com"
	b, thief := r.browser(), r.browser()
	r.Reached(r.login(b, other+"/org?org=acme", as("mallory", "admin")))
	thief.Header.Set("Cookie", b.Cookie(other))
	r.Reached(r.login(b, wikiURL+"/org?org=globex", as("gina", "admin")))
	r.Reached(thief.Fetch(other + "/org?org=acme"))
	r.Refused(thief.Fetch(other+"/org?org=globex"), refusal.LoginRequired)

	r.Reached(r.login(b, wikiURL+"/saml/login?org=acme", as("alice", "admin")))
	r.Refused(thief.Fetch(other+"/org?org=acme"), refusal.LoginRequired)
	r.Refused(b.Fetch(wikiURL+"/org?org=globex"), refusal.LoginRequired)
}

func TestIdleTimeout(t *testing.T) {
	c := config{global: "session {\nidle_timeout 20m\n}"}
	r := start(t, config{})
	b := r.signedIn()
	advance(time.Hour)
	r.load(c)
	r.Reached(r.login(b, wikiURL+"/"))
	for _, origin := range []string{appURL, appURL, wikiURL, appURL} {
		r.Reached(b.Fetch(origin + "/"))
		advance(15 * time.Minute)
	}
	r.stop()
	r.load(c)
	events := r.stream(b, appURL+"/events")
	advance(21 * time.Minute)
	testenv.Eventually(t, "the stream to end", closed(events))
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
	r.load(config{})
	r.Refused(b.Fetch(wikiURL+"/"), refusal.LoginRequired)
}

func TestTurningOnIdleTimeoutSignsNobodyOut(t *testing.T) {
	r := start(t, config{})
	b := r.signedIn()
	advance(time.Hour)
	r.load(config{global: "session {\nidle_timeout 20m\n}"})
	r.Reached(b.Fetch(appURL + "/"))
}

// mortalStore fails every read and write once it is dead.
type mortalStore struct {
	store.Store
	dead atomic.Bool
}

func (s *mortalStore) Get(ctx context.Context, key string) ([]byte, error) {
	if s.dead.Load() {
		return nil, store.ErrClosed
	}
	return s.Store.Get(ctx, key)
}

func (s *mortalStore) Write(ctx context.Context, ops ...store.Op) error {
	if s.dead.Load() {
		return store.ErrClosed
	}
	return s.Store.Write(ctx, ops...)
}

// mortalStore becomes the store of the configurations that r loads.
func (r *rig) mortalStore() *mortalStore {
	file := &FileStore{Path: filepath.Join(r.dir, "sessions.db")}
	opened, err := file.open()
	testenv.Must(r.t, err)
	s := &mortalStore{Store: opened}
	openStores.LoadOrStore(file.identity(), pooledStore{Store: s})
	r.t.Cleanup(func() { _, _ = openStores.Delete(file.identity()) })
	return s
}

func TestSignedInRequestsLeaveTheStoreAlone(t *testing.T) {
	r := newRig(t)
	s := r.mortalStore()
	r.load(config{site: "saml {\npublic /public\n}"})
	b := r.signedIn()
	signed := r.jwt(b)
	s.dead.Store(true)
	for range 20 {
		testenv.Equal(t, "JWT", r.jwt(b), signed)
	}
	uncached := secureCookie + "=" + strings.Repeat("a", 43)
	r.Refused(r.browser().Fetch(appURL+"/", "Cookie", uncached), refusal.StoreUnavailable)
	r.Sees(r.browser().Fetch(appURL+"/public", "Cookie", uncached), "X-User", "")
	r.Refused(r.login(r.browser(), appURL+"/"), refusal.StoreUnavailable)
	r.Refused(b.Post(appURL+"/saml/logout", nil), refusal.StoreUnavailable)

	s.dead.Store(false)
	r.load(config{site: "@strangers not saml\nredir @strangers /moved"})
	r.Status(r.browser().Fetch(appURL+"/", "Cookie", uncached), http.StatusFound)
	s.dead.Store(true)
	r.Status(r.browser().Fetch(appURL+"/", "Cookie", uncached), http.StatusServiceUnavailable)
}

func TestStreamsOutliveWhatDoesNotConcernThem(t *testing.T) {
	r := start(t, config{connection: "map groups", site: "saml {\nmax_auth_age 1m\nrequire attribute status active\n}"})
	alice := func(status string) []edit { return []edit{as("alice", "a:admin"), with("status", status)} }
	b := r.signedIn(alice("active")...)
	bob := r.signedIn(as("bob", "a:admin"), with("status", "active"))
	events := r.stream(b, appURL+"/events")
	witness := r.stream(bob, appURL+"/events")
	r.login(b, appURL+"/saml/login", alice("active")...)
	advance(time.Hour)
	bob.Post(appURL+"/saml/logout", nil)
	testenv.Eventually(t, "the other user's stream to end", closed(witness))
	select {
	case <-events:
		t.Fatal("a new login by the same user ended their stream")
	case <-time.After(2 * stream.Interval):
	}
	r.signedIn(alice("suspended")...)
	testenv.Eventually(t, "the stream to end", closed(events))
}

func TestWhoami(t *testing.T) {
	r := start(t, config{})
	r.Refused(r.browser().Open(appURL+"/saml/whoami"), refusal.LoginRequired)
	reply := r.Status(r.signedIn(as("alice"), with("mail", "a@example.com"), with("name", "Ann")).Fetch(appURL+
		"/saml/whoami"), http.StatusOK)
	contains(t, reply.Body,
		`{"subject":"corp|alice","user":"alice","email":"a@example.com","name":"Ann","connection":"corp","expires":"20`,
		`"grants":[]`)
	testenv.Equal(t, "Cache-Control", reply.Header.Get("Cache-Control"), "no-store")
}

func TestStreamsEndWithAnyChangeOfGrants(t *testing.T) {
	declare := func(policies string) config {
		return config{
			global:     "organization a {\ngroup ops {\npolicies " + policies + "\n}\n}",
			connection: "map groups\nmap org_account",
		}
	}
	r := start(t, declare("read write"))
	ops := with("OrgAndUserGroups", "SPOTINST-a:ops")
	b := r.signedIn(as("alice", "red"), ops)
	for _, c := range []struct {
		what   string
		change func()
	}{
		{what: "its groups", change: func() { r.signedIn(as("alice", "blue"), ops) }},
		{what: "its policies", change: func() { r.load(declare("read")) }},
		{
			what: "its store",
			change: func() {
				s := currentApp().admin.Store
				testenv.Must(t, s.Close())
				s.Changes().Reset()
			},
		},
	} {
		events := r.stream(b, appURL+"/events")
		c.change()
		testenv.Eventually(t, "the stream to end with "+c.what, closed(events))
	}
}

func TestEachIdentityEndsInItsOwnTime(t *testing.T) {
	r := start(t, twoTenants(""))
	b := r.tile("acme-idp", as("ann", "admin"), func(response *testidp.Response) {
		response.SessionNotOnOrAfter = now().Add(time.Hour)
	})
	b.Deliver(r.unsolicited("globex-idp", as("gina", "admin")), "")
	r.Reached(b.Fetch(inOrg("acme")))
	advance(time.Hour)
	r.Refused(b.Fetch(inOrg("acme")), refusal.LoginRequired)
	r.Reached(b.Fetch(inOrg("globex")))
}

func TestLoginDoesNotWakeAnIdleSession(t *testing.T) {
	r := start(t, twoTenants("session {\nidle_timeout 20m\n}"))
	b := r.tile("acme-idp", as("ann", "admin"))
	advance(21 * time.Minute)
	r.Sees(b.Deliver(r.unsolicited("globex-idp", as("gina", "admin")), ""), "X-Org", "globex")
	r.Refused(b.Fetch(inOrg("acme")), refusal.LoginRequired)
}

func TestOwnLoginWithACopiedCookieGainsNothing(t *testing.T) {
	r := start(t, twoTenants(""))
	for _, origin := range []string{appURL, wikiURL} {
		b, thief := r.browser(), r.browser()
		r.Reached(r.login(b, origin+"/org?org=acme", as("mallory", "admin")))
		copied := b.Cookie(origin)
		began := r.request(b, "https://other.apps.example.com/org?org=globex")
		advance(time.Second)
		if origin == appURL { // a cookie that is newer than a login outlasts it
			r.Reached(r.login(b, appURL+"/saml/login?org=acme", as("mallory", "admin")))
			copied = b.Cookie(origin)
		}
		r.Reached(b.Deliver(apply(r.idp.Answer(began, now()), []edit{as("gina", "admin")}), ""))

		address, _ := url.Parse(origin)
		cookies, err := http.ParseCookie(copied)
		testenv.Must(t, err)
		thief.Jar.SetCookies(address, cookies[len(cookies)-1:])
		r.Reached(thief.Fetch(origin + "/org?org=acme"))
		r.Reached(r.login(thief, origin+"/saml/login?org=acme", as("mallory", "admin")))
		r.Refused(thief.Fetch(origin+"/org?org=globex"), refusal.LoginRequired)
		ginas, _ := r.sessions("subject=globex-idp|gina")
		testenv.Equal(t, "sessions with her identity", len(ginas) == 1, origin == appURL)
		r.revoke("connection=acme-idp")
	}
}
