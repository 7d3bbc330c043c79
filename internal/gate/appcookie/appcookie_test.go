package appcookie

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

var binder = binderOf(testidp.SPKey())

func binderOf(pairs ...keys.Pair) *Binder {
	ring, err := keys.NewRing(pairs)
	if err != nil {
		panic(err)
	}
	return NewBinder(ring)
}

func jarOf(owner string, companions ...string) *Jar {
	return &Jar{Prefix: "app-", Patterns: []string{"SID*"}, Owner: owner, Companions: companions}
}

// companionOf has the app set SID=1 for ada at /wiki/page, and returns the companion as a browser sends it.
func companionOf(t *testing.T) string {
	t.Helper()
	h := http.Header{"Set-Cookie": {"SID=1", "theme=dark"}}
	binder.Bind(h, jarOf("ada"), "/wiki/page")
	lines := h["Set-Cookie"]
	if len(lines) != 3 || lines[0] != "SID=1" || !strings.HasPrefix(lines[2], "app-") {
		t.Fatalf("got %q, want the app's two cookies and one companion", lines)
	}
	pair, _, _ := strings.Cut(lines[2], ";")
	return pair
}

func TestCookieReachesTheAppOnlyForItsOwner(t *testing.T) {
	companion := companionOf(t)
	for name, c := range map[string]struct {
		binder     *Binder
		jar        *Jar
		sent, want string
	}{
		"its owner": {
			binder: binder,
			jar:    jarOf("ada", companion),
			sent:   "SID=1; theme=dark",
			want:   "SID=1; theme=dark",
		},
		"after a rollover": {
			binder: binderOf(testidp.OtherSPKey(), testidp.SPKey()),
			jar:    jarOf("ada", companion),
			sent:   "SID=1",
			want:   "SID=1",
		},
		"another key":   {binder: binderOf(testidp.OtherSPKey()), jar: jarOf("ada", companion), sent: "SID=1", want: ""},
		"another user":  {binder: binder, jar: jarOf("bob", companion), sent: "SID=1; theme=dark", want: "theme=dark"},
		"nobody":        {binder: binder, jar: jarOf("", companion), sent: "SID=1", want: ""},
		"another value": {binder: binder, jar: jarOf("ada", companion), sent: "SID=2; SID=1", want: "SID=1"},
		"another name":  {binder: binder, jar: jarOf("ada", companion), sent: "SID2=1", want: ""},
		"no companion":  {binder: binder, jar: jarOf("ada"), sent: "SID=1", want: ""},
	} {
		h := http.Header{"Cookie": {c.sent}}
		c.binder.Withhold(h, c.jar)
		testenv.Equal(t, name, h.Get("Cookie"), c.want)
	}
}

// answer returns the first Set-Cookie that the browser gets for a request with SID=1, if the app sets those.
func answer(j *Jar, set ...string) string {
	binder.Withhold(http.Header{"Cookie": {"SID=1"}}, j)
	h := http.Header{"Set-Cookie": set}
	binder.Bind(h, j, "/")
	return h.Get("Set-Cookie")
}

func TestOnlyAnotherUsersCookieIsExpired(t *testing.T) {
	companion := companionOf(t)
	testenv.Equal(t, "for another user", answer(jarOf("bob", companion)), "SID=; Path=/wiki; Max-Age=0")
	testenv.Equal(t, "for its owner", answer(jarOf("ada", companion)), "")
	testenv.Equal(t, "for nobody, who may yet be its owner", answer(jarOf("", companion)), "")
}

func TestPollAfterExpiryDoesNotReplaceTheAppsSession(t *testing.T) {
	page, poll := jarOf("", companionOf(t)), jarOf("", companionOf(t))
	poll.IsBackground = true
	testenv.Equal(t, "for a page", answer(page, "SID=2"), "SID=2")
	testenv.Equal(t, "for a poll", answer(poll, "SID=2"), "")
}

func TestExpireAll(t *testing.T) {
	companion := companionOf(t)
	h := http.Header{}
	jarOf("", companion).ExpireAll(h)
	name, _ := cutPair(companion)
	testenv.Equal(t, "Set-Cookie", strings.Join(h["Set-Cookie"], "\n"),
		"SID=; Path=/wiki; Max-Age=0\n"+name+"=; Path=/; Max-Age=0; HttpOnly; SameSite=Lax")
}
