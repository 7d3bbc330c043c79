package pending

import (
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func newRing(t testing.TB) *keys.Ring {
	ring, err := keys.NewRing([]keys.Pair{testidp.SPKey()})
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

// FuzzRequestID holds that only the ID that we made reads back, and only at its connection.
func FuzzRequestID(f *testing.F) {
	ring := newRing(f)
	request := Request{
		LoginID: "login",
		Issued:  time.Unix(1e9, 0),
		Origin:  "https://a.example",
		Org:     "acme",
		Link:    "/page?a=1",
	}
	id := request.ID(ring, "corp")
	otherLogin := strings.Replace(id, "login", "other", 1)
	for _, seed := range []string{
		"", "_", "_.", id[1:], id + "A", id[:len(id)-1], otherLogin, request.ID(ring, "other"),
	} {
		f.Add(seed)
	}
	if got, ok := ParseRequest(ring, "corp", id); !ok || got != request {
		f.Fatalf("got %v, %t", got, ok)
	}
	f.Fuzz(func(t *testing.T, other string) {
		// Base64 skips line breaks, which changes nothing that is read.
		unbroken := strings.NewReplacer("\r", "", "\n", "").Replace(other)
		if got, ok := ParseRequest(ring, "corp", other); ok && unbroken != id {
			t.Errorf("%q reads as %v", other, got)
		}
	})
}

// FuzzLoginCookie holds that any link comes back whole, for its own login only, whatever other cookies there are.
func FuzzLoginCookie(f *testing.F) {
	f.Add("/", "")
	f.Add("/a\n\xff", "login-x=9.y; login-=-1")
	f.Add(strings.Repeat("/long", 1600), "login-other=99999999999999999999.")
	cookies := Cookies{Ring: newRing(f), Prefix: "login-", FinishPath: "/finish/", Secure: true}
	f.Fuzz(func(t *testing.T, link, others string) {
		state := State{
			Link:      link[:min(len(link), 8192)],
			ChosenOrg: "acme",
			StepUp:    access.StepUp{MaxAge: time.Minute, Contexts: []string{"a", "b"}},
		}
		w := httptest.NewRecorder()
		r := &http.Request{Header: http.Header{"Cookie": {others}}}
		if _, ok := cookies.Load(r, "x"); ok {
			t.Fatalf("%q loads", others)
		}
		cookies.Save(w, r, "id", state)
		r = &http.Request{Header: http.Header{}}
		for _, line := range w.Header()["Set-Cookie"] {
			c, err := http.ParseSetCookie(line)
			if err == nil && c.MaxAge > 0 {
				r.AddCookie(c)
				r.AddCookie(&http.Cookie{Name: strings.Replace(c.Name, "login-id", "login-other", 1), Value: c.Value})
				if len(line) > 4096 {
					t.Fatalf("a cookie has %d bytes", len(line))
				}
			}
		}
		if got, ok := cookies.Load(r, "id"); !ok || !reflect.DeepEqual(got, state) {
			t.Errorf("got %v, %t", got, ok)
		}
		if _, ok := cookies.Load(r, "other"); ok {
			t.Error("it loads for another login")
		}
	})
}
