package console

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/person"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testconn"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// tenant is a connection with `map groups` and `map org_account`. Its lists are separated by spaces.
type tenant struct {
	name, orgs, owners, domains string
	// governs makes it an enterprise's connection.
	governs string
	// idp is the entity ID, and accept what accept_idp names.
	idp, accept           string
	samePeople, lowercase bool
	// alias, if set, is the one group that means a:admin.
	alias string
}

func (t tenant) entityID() string { return cmp.Or(t.idp, "first") }

// The models have variables named connection, which hide the package.
const (
	enforced = connection.Enforced
	disabled = connection.Disabled
)

// world is a console over a real store, on a clock that the test moves. A change to its configuration applies at load.
type world struct {
	*Console
	t       testing.TB
	records people.Records
	log     *observer.ObservedLogs
	store   store.Store
	open    func() store.Store

	tenants []tenant
	mode    connection.Mode
	limits  people.Limits
	// elapsed is how far the clock is ahead.
	elapsed atomic.Int64
}

func newWorld(t testing.TB, tenants ...tenant) *world { return newWorldOn(t, "file", tenants...) }

// onBothStores runs a test on the file store and, but for -short, on Redis.
func onBothStores(t *testing.T, test func(t *testing.T, kind string)) {
	t.Run("file", func(t *testing.T) { test(t, "file") })
	if !testing.Short() {
		t.Run("redis", func(t *testing.T) { test(t, "redis") })
	}
}

func newWorldOn(t testing.TB, kind string, tenants ...tenant) *world {
	w := &world{t: t, tenants: tenants, mode: connection.Disabled, limits: people.Limits{Session: 30 * day, Token: 365 * day, Invitation: 7 * day}}
	path := filepath.Join(t.TempDir(), "sessions.db")
	w.open = func() store.Store {
		s, err := boltstore.Open(path, boltstore.Options{Now: w.now})
		testenv.Must(t, err)
		return s
	}
	if kind == "redis" {
		address := "redis://" + redistest.Start(t, redistest.Options{}).Addr
		w.open = func() store.Store {
			s, err := redisstore.Open(redisstore.Config{URL: address})
			testenv.Must(t, err)
			storetest.Cache(t, s, store.Watched+"ready")
			return s
		}
	}
	w.store = w.open()
	t.Cleanup(func() { w.store.Close() })
	w.load()
	return w
}

func (w *world) now() time.Time          { return time.Now().Add(time.Duration(w.elapsed.Load())) }
func (w *world) advance(d time.Duration) { w.elapsed.Add(int64(d)) }

func (w *world) tenant(name string) *tenant {
	return &w.tenants[slices.IndexFunc(w.tenants, func(t tenant) bool { return t.name == name })]
}

func (w *world) restart() {
	testenv.Must(w.t, w.store.Close())
	w.store = w.open()
	w.load()
}

func (w *world) switchTo(mode connection.Mode) {
	w.mode = mode
	w.load()
}

func (w *world) load() {
	w.t.Helper()
	testenv.Must(w.t, w.tryLoad())
}

func (t tenant) spec(mode connection.Mode) connection.Spec {
	groups := &grant.Groups{Attribute: "groups", Reserved: grant.DefaultRoles()}
	if t.alias != "" {
		groups.Aliases = []grant.Alias{{Exact: t.alias, To: "a:admin"}}
	}
	spec := connection.Spec{
		Name:          t.name,
		IdP:           connection.IdP{Metadata: &idp.Metadata{EntityID: t.entityID()}},
		Organizations: strings.Fields(t.orgs),
		Owners:        strings.Fields(t.owners),
		EmailDomains:  strings.Fields(t.domains),
		LowercaseUser: t.lowercase,
		Maps:          []grant.Map{groups, &grant.OrgAccount{Prefix: "SPOTINST"}},
	}
	if t.governs != "" {
		spec.Enterprises = []connection.Enterprise{{Organizations: strings.Fields(t.governs), Mode: mode}}
	}
	if t.accept != "" {
		spec.AcceptIdP = &connection.AcceptIdP{EntityID: t.accept, People: "new_people"}
		if t.samePeople {
			spec.AcceptIdP.People = "same_people"
		}
	}
	return spec
}

func (w *world) tryLoad() error {
	var specs []connection.Spec
	for _, each := range w.tenants {
		specs = append(specs, each.spec(w.mode))
	}
	connections := testconn.Snapshot(w.t, true, specs...)
	core, log := observer.New(zap.InfoLevel)
	audit := zap.New(core)
	set, err := pages.Load("", "/saml")
	testenv.Must(w.t, err)
	w.log = log
	w.records = people.NewDB(w.store, people.Options{Now: w.now, Limits: w.limits, Audit: audit}).Records(connections)
	limits := Limits{Token: min(30*day, w.limits.Token), MaxToken: w.limits.Token, Invitation: w.limits.Invitation}
	config := Config{Now: w.now, Pages: set, Audit: audit, Prefix: "/saml", Limits: limits}
	w.Console = New(config, access.NewDirectory(connections), w.records)
	if err := w.records.Upkeep.Settle(context.Background()); err != nil {
		return err
	}
	return w.records.Upkeep.Finish(context.Background())
}

// logged fails unless the audit log has had event, with these values, since the last load.
func (w *world) logged(event string, values ...string) {
	w.t.Helper()
	for _, line := range w.log.FilterMessage(event).All() {
		if text := fmt.Sprint(line.ContextMap()); !slices.ContainsFunc(values, func(v string) bool { return !strings.Contains(text, v) }) {
			return
		}
	}
	w.t.Errorf("no %s has %q in %v", event, values, w.log.All())
}

// browser has a session cookie or an access token.
type browser struct {
	w      *world
	cookie string
}

// assert describes a login that is issued now. Values that begin with SPOTINST- are of OrgAndRole, those in capitals of Role, and the rest groups.
func (w *world) assert(subject, email string, values ...string) people.Login {
	w.advance(2 * time.Second)
	t := w.tenant(rights.ConnectionOf(subject))
	p := people.Profile{Connection: t.name, User: rights.UserOf(subject), Email: email, Issued: w.now(), Keep: w.now().Add(w.limits.Session)}
	if t.lowercase {
		p.User = person.Rules{Lowercase: true}.Spell(p.User)
	}
	for _, value := range values {
		name := "groups"
		if strings.HasPrefix(value, "SPOTINST-") {
			name = "OrgAndRole"
		} else if value == strings.ToUpper(value) {
			name = "Role"
		}
		p.Attributes = grant.Merge(append(p.Attributes, grant.Attribute{Name: name, Values: []string{value}}))
	}
	id := people.Identity{Key: record.NewID(), Connection: t.name, User: p.User, Expires: p.Keep}
	return people.Login{IdP: t.entityID(), Profile: p, Handoff: people.Handoff{Identity: id}}
}

// deliver does with a verified login what the ACS does.
func (w *world) deliver(l people.Login) (browser, refusal.Code) {
	w.t.Helper()
	ctx, name := context.Background(), l.Profile.Connection
	if err := w.records.Bindings.Check(ctx, name); err != nil {
		return browser{}, refusal.CodeOf(err)
	}
	var accepted people.Accepted
	_, err := w.directory.Named(name).Rules.Map(l.Profile.Attributes, l.Profile.Org)
	if w.directory.Named(name).Serves.Empty() {
		return browser{}, refusal.ConnectionOverridden
	}
	if err == nil {
		accepted, err = w.records.Logins.Accept(ctx, l)
	}
	if err != nil {
		_, failed := w.records.Logins.Deny(ctx, l.IdP, l.Profile)
		testenv.Must(w.t, failed)
		return browser{}, refusal.CodeOf(err)
	}
	person, err := w.Welcome(ctx, accepted.Person)
	if testenv.Must(w.t, err); !w.directory.Admits(person, l.Profile.Org) {
		return browser{}, refusal.NoGrants
	}
	return w.finish(accepted.Code)
}

func (w *world) finish(code string) (browser, refusal.Code) {
	h, err := w.records.Logins.Handoff(context.Background(), code)
	testenv.Must(w.t, err)
	cookie, _, err := w.records.Sessions.Attach(context.Background(), code, people.Browser{}, people.Tie{}, h.Identity, "")
	return browser{w, cookie.Value}, refusal.CodeOf(err)
}

func (w *world) arrive(subject, email string, values ...string) (browser, refusal.Code) {
	w.t.Helper()
	return w.deliver(w.assert(subject, email, values...))
}

func (w *world) revoke(f people.Filter) *people.Tally {
	w.t.Helper()
	w.advance(2 * time.Second)
	tally := new(people.Tally)
	testenv.Must(w.t, w.records.Operator.Revoke(w.t.Context(), f, tally))
	return tally
}

func (w *world) forget(f people.Filter, all bool) *people.Tally {
	w.t.Helper()
	w.advance(2 * time.Second)
	tally := new(people.Tally)
	testenv.Must(w.t, w.records.Operator.Forget(w.t.Context(), f, all, tally))
	return tally
}

// signIn is arrive for a login that must succeed.
func (w *world) signIn(subject, email string, values ...string) browser {
	w.t.Helper()
	b, code := w.arrive(subject, email, values...)
	testenv.Equal(w.t, "the refusal of "+subject, code, "")
	return b
}

// member signs in NAME@CONNECTION.example.
func (w *world) member(connection, name string, values ...string) browser {
	w.t.Helper()
	return w.signIn(connection+"|"+name, name+"@"+connection+".example", values...)
}

func (b browser) view() *people.View {
	b.w.t.Helper()
	view, err := b.w.records.Views.ByCookie(context.Background(), b.cookie)
	if people.IsToken(b.cookie) {
		view, err = b.w.records.Views.ByToken(context.Background(), people.TokenID(b.cookie))
	}
	testenv.Must(b.w.t, err)
	return view
}

func (w *world) callerOf(view *people.View) *access.Caller {
	if view == nil {
		return new(access.Caller)
	}
	return w.directory.Caller(view)
}

func (b browser) caller() *access.Caller { return b.w.callerOf(b.view()) }

// passes returns the subject and roles with which a caller passes in org, or "" twice.
func (w *world) passes(caller *access.Caller, org string) (subject, roles string) {
	d, denial := w.directory.Decide(caller, new(access.Policy), access.Scope{Org: org}, w.now())
	if denial != nil {
		return "", ""
	}
	return d.Principal.Subject, strings.Join(d.Roles, ",")
}

// has checks the roles in org. "" is no entry.
func (b browser) has(org, want string) {
	b.w.t.Helper()
	_, got := b.w.passes(b.caller(), org)
	testenv.Equal(b.w.t, "the roles in "+org, got, want)
}

func (b browser) actsAs(org, want string) {
	b.w.t.Helper()
	got, _ := b.w.passes(b.caller(), org)
	testenv.Equal(b.w.t, "the subject in "+org, got, want)
}

// token makes one for these organizations.
func (b browser) token(orgs ...string) browser {
	b.w.t.Helper()
	return browser{b.w, b.create("tokens", `{"name": "ci", "organizations": ["`+strings.Join(orgs, `", "`)+`"]}`).Token}
}

func (b browser) give(subject, org, role string) reply {
	return b.api(http.MethodPost, "grants", fmt.Sprintf(`{"subject": %q, "org": %q, "role": %q}`, subject, org, role))
}

func (b browser) withdraw(subject, org, role string) reply {
	return b.api(http.MethodDelete, "grants?"+url.Values{"subject": {subject}, "org": {org}, "role": {role}}.Encode(), "")
}

func (b browser) remove(subject string) reply { return b.withdraw(subject, "", grant.Admin) }

func (b browser) invite(email, org, role string) reply {
	return b.api(http.MethodPost, "invitations", fmt.Sprintf(`{"email": %q, "org": %q, "role": %q}`, email, org, role))
}

// appoint has an owner propose and approve a site manager.
func (b browser) appoint(subject string) {
	b.w.t.Helper()
	b.api(http.MethodPost, "proposals/"+b.create("proposals", fmt.Sprintf(`{"subject": %q}`, subject)).ID+"/approve", "").is(http.StatusNoContent)
}

func (b browser) list(query string) reply { return b.api(http.MethodGet, "members?"+query, "") }

// subjects walks every page of a roster.
func (b browser) subjects(query string) (all []string) {
	b.w.t.Helper()
	for cursor := ""; ; {
		page := decode[roster](b.list(query + "&cursor=" + url.QueryEscape(cursor)).is(http.StatusOK))
		for _, m := range page.Members {
			all = append(all, m.Subject)
		}
		if cursor = page.Next; cursor == "" {
			slices.Sort(all)
			return all
		}
	}
}

type reply struct {
	t      testing.TB
	status int
	code   refusal.Code
	body   string
}

func (r reply) String() string { return fmt.Sprintf("%d %s %.300s", r.status, r.code, r.body) }

// send takes a path below the prefix. A page's body is a form.
func (b browser) send(method, path, body string) reply {
	r, out := httptest.NewRequest(method, "/saml/"+path, strings.NewReader(body)), httptest.NewRecorder()
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	path, _, _ = strings.Cut(path, "?")
	if err := b.w.Serve(out, &Request{Request: r, Path: path, Caller: b.caller(), ClientIP: zap.Skip()}); err != nil {
		refused := refusal.From(err)
		return reply{b.w.t, refused.Code.Status(), refused.Code, refused.Message()}
	}
	return reply{b.w.t, out.Code, "", out.Body.String()}
}

func (b browser) api(method, path, body string) reply { return b.send(method, "api/"+path, body) }

// made is what the API answers a POST with.
type made struct{ ID, Token, URL string }

func (b browser) create(path, body string) made {
	b.w.t.Helper()
	return decode[made](b.api(http.MethodPost, path, body).is(http.StatusCreated))
}

func (r reply) is(status int) reply {
	r.t.Helper()
	if r.status != status {
		r.t.Fatalf("want status %d, got %s", status, r)
	}
	return r
}

func (r reply) refused(code refusal.Code) {
	r.t.Helper()
	if r.code != code {
		r.t.Fatalf("want %s, got %s", code, r)
	}
}

func (r reply) contains(parts ...string) reply {
	r.t.Helper()
	for _, part := range parts {
		if !strings.Contains(r.body, part) {
			r.t.Errorf("%q is missing from:\n%s", part, r.body[max(0, strings.Index(r.body, "<main")):])
		}
	}
	return r
}

func (r reply) lacks(parts ...string) {
	r.t.Helper()
	for _, part := range parts {
		if strings.Contains(r.body, part) {
			r.t.Errorf("%q is in:\n%s", part, r.body[max(0, strings.Index(r.body, "<main")):])
		}
	}
}

func decode[T any](r reply) (v T) {
	r.t.Helper()
	testenv.Must(r.t, json.Unmarshal([]byte(r.body), &v))
	return v
}

// dump returns all that is live in a file store, one record or set member to a line.
func (w *world) dump() string {
	var backup, lines bytes.Buffer
	path := filepath.Join(w.t.TempDir(), "copy.db")
	testenv.Must(w.t, w.store.(*boltstore.Store).Backup(&backup))
	testenv.Must(w.t, os.WriteFile(path, backup.Bytes(), 0o600))
	testenv.Must(w.t, boltstore.Export(path, w.now(), func(op store.Op) error {
		_, err := fmt.Fprintf(&lines, "%s %s%s\n", op.Key, op.Member, op.Value)
		return err
	}))
	return lines.String()
}

// dying is a store whose process is killed after so many ops, even within a write, as in a Redis cluster.
type dying struct {
	store.Store
	left *atomic.Int64
}

func (s dying) Write(ctx context.Context, ops ...store.Op) error {
	left := int(s.left.Add(int64(-len(ops))))
	if left >= 0 {
		return s.Store.Write(ctx, ops...)
	}
	_ = s.Store.Write(ctx, ops[:max(len(ops)+left, 0)]...)
	return store.ErrClosed
}

// loadAndCrash reports whether loading was complete within so many ops.
func (w *world) loadAndCrash(ops int) bool {
	sound, left := w.store, new(atomic.Int64)
	left.Store(int64(ops))
	w.store = dying{sound, left}
	err := w.tryLoad()
	w.store = sound
	return err == nil
}
