package laws

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// world is a store, a clock, and the node that requests go to. It is for one goroutine.
type world struct {
	t       testing.TB
	backend backend
	place   string
	store   store.Store
	node    *node
	clock   *clock
	// signs is whether logins are signed XML.
	signs bool
	// onWrite, if set, is told of each write.
	onWrite func()
	// owners has the browser of each connection's account owner.
	owners map[string]*browser
}

// newWorld has no node until load. close must follow.
func newWorld(t testing.TB, b backend) *world {
	w := &world{t: t, backend: b, place: record.NewID(), clock: newClock(), owners: map[string]*browser{}}
	w.openStore()
	return w
}

func (w *world) now() time.Time { return w.clock.now() }

func (w *world) openStore() {
	opened, err := w.backend.open(w.place, w.now)
	testenv.Must(w.t, err)
	w.store = opened
}

func (w *world) close() {
	w.node.stop()
	testenv.Must(w.t, w.store.Close())
	w.backend.discard(w.place)
}

// load puts c in force on a new node, and stops the one before.
func (w *world) load(c config) {
	w.t.Helper()
	w.replace(newNode(w, c))
	testenv.Must(w.t, w.node.takeEffect(w))
}

func (w *world) replace(next *node) {
	if w.node != nil {
		w.node.stop()
	}
	w.node = next
}

func (w *world) restart() {
	testenv.Must(w.t, w.store.Close())
	w.openStore()
	w.load(w.node.config)
}

// through has the requests that do makes go to another node.
func (w *world) through(other *node, do func()) {
	usual := w.node
	w.node = other
	do()
	w.node = usual
}

// reply is an answer to a request. The zero reply stands for a request that there was no way to make.
type reply struct {
	status int
	// code is that of a refusal.
	code   refusal.Code
	header http.Header
	body   string
}

const panicked refusal.Code = "panic"

func (r reply) isOK() bool { return r.status >= 200 && r.status < 400 }

func (r reply) String() string {
	if r.status == 0 {
		return "not sent"
	}
	return strings.TrimSpace(fmt.Sprint(r.status, " ", r.code))
}

// newRequest takes a target below /saml. A body that is not JSON is a form.
func newRequest(method, target, body string) *http.Request {
	r := httptest.NewRequest(method, "/saml/"+target, strings.NewReader(body))
	r.Host = host
	r.Header.Set("Accept", "application/json")
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if strings.HasPrefix(body, "{") {
		r.Header.Set("Content-Type", "application/json")
	}
	return r
}

func (w *world) send(r *http.Request) (got reply) {
	defer func() {
		// A history that makes the product panic is worth shrinking too.
		if cause := recover(); cause != nil {
			trace := fmt.Sprintf("%v\n%s", cause, debug.Stack())
			got = reply{status: http.StatusInternalServerError, code: panicked, body: trace}
		}
	}()
	answer, err := w.node.serve(r)
	testenv.Must(w.t, err)
	got = reply{status: answer.Code, header: answer.Header(), body: answer.Body.String()}
	if !got.isOK() {
		var refused struct{ Error refusal.Code }
		_ = json.Unmarshal(answer.Body.Bytes(), &refused) // a page has no code
		got.code = refused.Error
	}
	return got
}

// operate calls the admin API.
func (w *world) operate(method, target, body string) reply {
	answer := httptest.NewRecorder()
	err := w.node.admin.ServeHTTP(answer, newRequest(method, target, body))
	if refused, ok := errors.AsType[caddy.APIError](err); ok {
		return reply{status: refused.HTTPStatus, code: refusal.CodeOf(refused.Err), body: refused.Err.Error()}
	}
	testenv.Must(w.t, err)
	return reply{status: answer.Code, body: answer.Body.String()}
}

// revoke and forget take the query that selects whose records are meant.
func (w *world) revoke(query string) reply {
	return w.operate(http.MethodDelete, "sessions?"+query, "")
}

func (w *world) forget(query string) reply { return w.operate(http.MethodDelete, "people?"+query, "") }

// owner returns the browser of a connection's account owner, who signs in if need be. It has no session if that fails.
func (w *world) owner(conn string) *browser {
	c := &w.node.config
	servesAny := c.serves(conn, acme) || c.serves(conn, initech) || c.serves(conn, globex)
	if !servesAny {
		return w.newBrowser()
	}
	if b := w.owners[conn]; b != nil && w.find(b.credentials()) != nil {
		return b
	}
	b := w.newBrowser()
	if b.signIn(login{name: ownerOf(conn)}).code == refusal.NotProvisioned {
		w.scim(conn).create(ownerOf(conn).user(), ownerOf(conn).address())
		b.signIn(login{name: ownerOf(conn)})
	}
	w.owners[conn] = b
	return b
}

// decode reads the body of a reply. It returns the zero value for a refusal.
func decode[T any](t testing.TB, r reply) (v T) {
	t.Helper()
	if r.isOK() {
		testenv.Must(t, json.Unmarshal([]byte(r.body), &v))
	}
	return v
}
