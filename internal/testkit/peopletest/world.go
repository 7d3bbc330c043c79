// Package peopletest runs the records and the console over a real store, without Caddy.
package peopletest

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
	"github.com/caddysaml/caddy-saml/internal/console"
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

// Tenant is a connection with `map groups` and `map org_account`. Its lists are separated by spaces.
type Tenant struct {
	Name, Orgs, Owners, Domains string
	// Governs makes it an enterprise's connection.
	Governs string
	// IdP is the entity ID, and accept what accept_idp names.
	IdP, Accept           string
	SamePeople, Lowercase bool
	// Alias, if set, is the one group that means a:admin.
	Alias string
}

func (t Tenant) entityID() string { return cmp.Or(t.IdP, "first") }

// World is a console over a real store, on a clock that the test moves. A change to its configuration applies at load.
type World struct {
	*console.Console
	Directory *access.Directory
	T         testing.TB
	Records   people.Records
	Log       *observer.ObservedLogs
	Store     store.Store
	Open      func() store.Store

	Tenants []Tenant
	Mode    connection.Mode
	Limits  people.Limits
	// elapsed is how far the clock is ahead.
	elapsed atomic.Int64
}

func NewWorld(t testing.TB, tenants ...Tenant) *World { return NewWorldOn(t, "file", tenants...) }

// OnBothStores runs a test on the file store and, but for -short, on Redis.
func OnBothStores(t *testing.T, test func(t *testing.T, kind string)) {
	t.Run("file", func(t *testing.T) { test(t, "file") })
	if !testing.Short() {
		t.Run("redis", func(t *testing.T) { test(t, "redis") })
	}
}

func NewWorldOn(t testing.TB, kind string, tenants ...Tenant) *World {
	w := &World{
		T:       t,
		Tenants: tenants,
		Mode:    connection.Disabled,
		Limits:  people.Limits{Session: 30 * Day, Token: 365 * Day, Invitation: 7 * Day},
	}
	path := filepath.Join(t.TempDir(), "sessions.db")
	w.Open = func() store.Store {
		s, err := boltstore.Open(path, boltstore.Options{Now: w.Now})
		testenv.Must(t, err)
		return s
	}
	if kind == "redis" {
		address := "redis://" + redistest.Start(t, redistest.Options{}).Addr
		w.Open = func() store.Store {
			s, err := redisstore.Open(redisstore.Config{URL: address})
			testenv.Must(t, err)
			storetest.Cache(t, s, store.Watched+"ready")
			return s
		}
	}
	w.Store = w.Open()
	t.Cleanup(func() { w.Store.Close() })
	w.Load()
	return w
}

func (w *World) Now() time.Time          { return time.Now().Add(time.Duration(w.elapsed.Load())) }
func (w *World) Advance(d time.Duration) { w.elapsed.Add(int64(d)) }

func (w *World) Tenant(name string) *Tenant {
	return &w.Tenants[slices.IndexFunc(w.Tenants, func(t Tenant) bool { return t.Name == name })]
}

func (w *World) Restart() {
	testenv.Must(w.T, w.Store.Close())
	w.Store = w.Open()
	w.Load()
}

func (w *World) SwitchTo(mode connection.Mode) {
	w.Mode = mode
	w.Load()
}

func (w *World) Load() {
	w.T.Helper()
	testenv.Must(w.T, w.TryLoad())
}

func (t Tenant) spec(mode connection.Mode) connection.Spec {
	groups := &grant.Groups{Attribute: "groups", Reserved: grant.DefaultRoles()}
	if t.Alias != "" {
		groups.Aliases = []grant.Alias{{Exact: t.Alias, To: "a:admin"}}
	}
	spec := connection.Spec{
		Name:          t.Name,
		IdP:           connection.IdP{Metadata: &idp.Metadata{EntityID: t.entityID()}},
		Organizations: strings.Fields(t.Orgs),
		Owners:        strings.Fields(t.Owners),
		EmailDomains:  strings.Fields(t.Domains),
		LowercaseUser: t.Lowercase,
		Maps:          []grant.Map{groups, &grant.OrgAccount{Prefix: "SPOTINST"}},
	}
	if t.Governs != "" {
		spec.Enterprises = []connection.Enterprise{{Organizations: strings.Fields(t.Governs), Mode: mode}}
	}
	if t.Accept != "" {
		spec.AcceptIdP = &connection.AcceptIdP{EntityID: t.Accept, People: "new_people"}
		if t.SamePeople {
			spec.AcceptIdP.People = "same_people"
		}
	}
	return spec
}

func (w *World) TryLoad() error {
	var specs []connection.Spec
	for _, each := range w.Tenants {
		specs = append(specs, each.spec(w.Mode))
	}
	connections := testconn.Snapshot(w.T, true, specs...)
	core, log := observer.New(zap.InfoLevel)
	audit := zap.New(core)
	set, err := pages.Load("", "/saml")
	testenv.Must(w.T, err)
	w.Log = log
	w.Records = people.NewDB(w.Store, people.Options{Now: w.Now, Limits: w.Limits, Audit: audit}).Records(connections)
	limits := console.Limits{
		Token:      min(30*Day, w.Limits.Token),
		MaxToken:   w.Limits.Token,
		Invitation: w.Limits.Invitation,
	}
	config := console.Config{Now: w.Now, Pages: set, Audit: audit, Prefix: "/saml", Limits: limits}
	w.Directory = access.NewDirectory(connections)
	w.Console = console.New(config, w.Directory, w.Records)
	if err := w.Records.Upkeep.Settle(context.Background()); err != nil {
		return err
	}
	return w.Records.Upkeep.Finish(context.Background())
}

// Logged fails unless the audit log has had event, with these values, since the last load.
func (w *World) Logged(event string, values ...string) {
	w.T.Helper()
	for _, line := range w.Log.FilterMessage(event).All() {
		if text := fmt.Sprint(line.ContextMap()); !slices.ContainsFunc(values, func(v string) bool {
			return !strings.Contains(text, v)
		}) {
			return
		}
	}
	w.T.Errorf("no %s has %q in %v", event, values, w.Log.All())
}

// Browser has a session cookie or an access token.
type Browser struct {
	W      *World
	Cookie string
}

// Assert describes a login that is issued now.
// Values that begin with SPOTINST- are of OrgAndRole, those in capitals of Role, and the rest groups.
func (w *World) Assert(subject, email string, values ...string) people.Login {
	w.Advance(2 * time.Second)
	t := w.Tenant(rights.ConnectionOf(subject))
	p := people.Profile{
		Connection: t.Name,
		User:       rights.UserOf(subject),
		Email:      email,
		Issued:     w.Now(),
		Keep:       w.Now().Add(w.Limits.Session),
	}
	if t.Lowercase {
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
	id := people.Identity{Key: record.NewID(), Connection: t.Name, User: p.User, Expires: p.Keep}
	return people.Login{IdP: t.entityID(), Profile: p, Handoff: people.Handoff{Identity: id}}
}

// Deliver does with a verified login what the ACS does.
func (w *World) Deliver(l people.Login) (Browser, refusal.Code) {
	w.T.Helper()
	ctx := context.Background()
	name := l.Profile.Connection
	if err := w.Records.Bindings.Check(ctx, name); err != nil {
		return Browser{}, refusal.CodeOf(err)
	}
	var accepted people.Accepted
	_, err := w.Directory.Named(name).Rules.Map(l.Profile.Attributes, l.Profile.Org)
	if w.Directory.Named(name).Serves.Empty() {
		return Browser{}, refusal.ConnectionOverridden
	}
	if err == nil {
		accepted, err = w.Records.Logins.Accept(ctx, l)
	}
	if err != nil {
		_, failed := w.Records.Logins.Deny(ctx, l.IdP, l.Profile)
		testenv.Must(w.T, failed)
		return Browser{}, refusal.CodeOf(err)
	}
	person, err := w.Welcome(ctx, accepted.Person)
	testenv.Must(w.T, err)
	if !w.Directory.Admits(person, l.Profile.Org) {
		return Browser{}, refusal.NoGrants
	}
	return w.Finish(accepted.Code)
}

func (w *World) Finish(code string) (Browser, refusal.Code) {
	h, err := w.Records.Logins.Handoff(context.Background(), code)
	testenv.Must(w.T, err)
	cookie, _, err := w.Records.Sessions.Attach(context.Background(), code,
		people.Browser{}, people.Tie{}, h.Identity, "")
	return Browser{W: w, Cookie: cookie.Value}, refusal.CodeOf(err)
}

func (w *World) Arrive(subject, email string, values ...string) (Browser, refusal.Code) {
	w.T.Helper()
	return w.Deliver(w.Assert(subject, email, values...))
}

func (w *World) Revoke(f people.Filter) *people.Tally {
	w.T.Helper()
	w.Advance(2 * time.Second)
	tally := new(people.Tally)
	testenv.Must(w.T, w.Records.Operator.Revoke(w.T.Context(), f, tally))
	return tally
}

func (w *World) Forget(f people.Filter, all bool) *people.Tally {
	w.T.Helper()
	w.Advance(2 * time.Second)
	tally := new(people.Tally)
	testenv.Must(w.T, w.Records.Operator.Forget(w.T.Context(), f, all, tally))
	return tally
}

// SignIn is arrive for a login that must succeed.
func (w *World) SignIn(subject, email string, values ...string) Browser {
	w.T.Helper()
	b, code := w.Arrive(subject, email, values...)
	testenv.Equal(w.T, "the refusal of "+subject, code, "")
	return b
}

// Member signs in NAME@CONNECTION.example.
func (w *World) Member(connection, name string, values ...string) Browser {
	w.T.Helper()
	return w.SignIn(connection+"|"+name, name+"@"+connection+".example", values...)
}

func (b Browser) View() *people.View {
	b.W.T.Helper()
	view, err := b.W.Records.Views.ByCookie(context.Background(), b.Cookie)
	if people.IsToken(b.Cookie) {
		view, err = b.W.Records.Views.ByToken(context.Background(), people.TokenID(b.Cookie))
	}
	testenv.Must(b.W.T, err)
	return view
}

func (w *World) CallerOf(view *people.View) *access.Caller {
	if view == nil {
		return new(access.Caller)
	}
	return w.Directory.Caller(view)
}

func (b Browser) Caller() *access.Caller { return b.W.CallerOf(b.View()) }

// Passes returns the subject and roles with which a caller passes in org, or "" twice.
func (w *World) Passes(caller *access.Caller, org string) (subject, roles string) {
	d, denial := w.Directory.Decide(caller, new(access.Policy), access.Scope{Org: org}, w.Now())
	if denial != nil {
		return "", ""
	}
	return d.Principal.Subject, strings.Join(d.Roles, ",")
}

// Has checks the roles in org. "" is no entry.
func (b Browser) Has(org, want string) {
	b.W.T.Helper()
	_, got := b.W.Passes(b.Caller(), org)
	testenv.Equal(b.W.T, "the roles in "+org, got, want)
}

func (b Browser) ActsAs(org, want string) {
	b.W.T.Helper()
	got, _ := b.W.Passes(b.Caller(), org)
	testenv.Equal(b.W.T, "the subject in "+org, got, want)
}

// Token makes one for these organizations.
func (b Browser) Token(orgs ...string) Browser {
	b.W.T.Helper()
	return Browser{
		W:      b.W,
		Cookie: b.Create("tokens", `{"name": "ci", "organizations": ["`+strings.Join(orgs, `", "`)+`"]}`).Token,
	}
}

func (b Browser) Give(subject, org, role string) Reply {
	return b.API(http.MethodPost, "grants", fmt.Sprintf(`{"subject": %q, "org": %q, "role": %q}`, subject, org, role))
}

func (b Browser) Withdraw(subject, org, role string) Reply {
	return b.API(http.MethodDelete, "grants?"+url.Values{"subject": {subject}, "org": {org}, "role": {role}}.Encode(), "")
}

func (b Browser) Remove(subject string) Reply { return b.Withdraw(subject, "", grant.Admin) }

func (b Browser) Invite(email, org, role string) Reply {
	return b.API(http.MethodPost, "invitations", fmt.Sprintf(`{"email": %q, "org": %q, "role": %q}`, email, org, role))
}

// Appoint has an owner propose and approve a site manager.
func (b Browser) Appoint(subject string) {
	b.W.T.Helper()
	b.API(http.MethodPost, "proposals/"+b.Create("proposals", fmt.Sprintf(`{"subject": %q}`, subject)).ID+"/approve",
		"").Is(http.StatusNoContent)
}

func (b Browser) List(query string) Reply { return b.API(http.MethodGet, "members?"+query, "") }

// Subjects walks every page of a roster.
func (b Browser) Subjects(query string) (all []string) {
	b.W.T.Helper()
	for cursor := ""; ; {
		page := Decode[membersPage](b.List(query + "&cursor=" + url.QueryEscape(cursor)).Is(http.StatusOK))
		for _, m := range page.Members {
			all = append(all, m.Subject)
		}
		cursor = page.Next
		if cursor == "" {
			slices.Sort(all)
			return all
		}
	}
}

// membersPage is as much of a roster as Subjects reads.
type membersPage struct {
	Members []struct{ Subject string }
	Next    string
}

// Reply is the console's answer, or its refusal.
type Reply struct {
	T      testing.TB
	Status int
	Code   refusal.Code
	Body   string
}

func (r Reply) String() string { return fmt.Sprintf("%d %s %.300s", r.Status, r.Code, r.Body) }

// Send takes a path below the prefix. A page's body is a form.
func (b Browser) Send(method, path, body string) Reply {
	return b.W.Serve(b.Caller(), method, path, body)
}

// Serve is send for a caller as they were read earlier.
func (w *World) Serve(caller *access.Caller, method, path, body string) Reply {
	r := httptest.NewRequest(method, "/saml/"+path, strings.NewReader(body))
	out := httptest.NewRecorder()
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	path, _, _ = strings.Cut(path, "?")
	if err := w.Console.Serve(out,
		&console.Request{Request: r, Path: path, Caller: caller, ClientIP: zap.Skip()}); err != nil {
		refused := refusal.From(err)
		return Reply{T: w.T, Status: refused.Code.Status(), Code: refused.Code, Body: refused.Message()}
	}
	return Reply{T: w.T, Status: out.Code, Body: out.Body.String()}
}

func (b Browser) API(method, path, body string) Reply { return b.Send(method, "api/"+path, body) }

// Made is what the API answers a POST with.
type Made struct{ ID, Token, URL string }

func (b Browser) Create(path, body string) Made {
	b.W.T.Helper()
	return Decode[Made](b.API(http.MethodPost, path, body).Is(http.StatusCreated))
}

func (r Reply) Is(status int) Reply {
	r.T.Helper()
	if r.Status != status {
		r.T.Fatalf("want status %d, got %s", status, r)
	}
	return r
}

func (r Reply) Refused(code refusal.Code) {
	r.T.Helper()
	if r.Code != code {
		r.T.Fatalf("want %s, got %s", code, r)
	}
}

func (r Reply) Contains(parts ...string) Reply {
	r.T.Helper()
	for _, part := range parts {
		if !strings.Contains(r.Body, part) {
			r.T.Errorf("%q is missing from:\n%s", part, r.Body[max(0, strings.Index(r.Body, "<main")):])
		}
	}
	return r
}

func (r Reply) Lacks(parts ...string) {
	r.T.Helper()
	for _, part := range parts {
		if strings.Contains(r.Body, part) {
			r.T.Errorf("%q is in:\n%s", part, r.Body[max(0, strings.Index(r.Body, "<main")):])
		}
	}
}

func Decode[T any](r Reply) (v T) {
	r.T.Helper()
	testenv.Must(r.T, json.Unmarshal([]byte(r.Body), &v))
	return v
}

// Dump returns all that is live in a file store, one record or set member to a line.
func (w *World) Dump() string {
	var backup, lines bytes.Buffer
	path := filepath.Join(w.T.TempDir(), "copy.db")
	testenv.Must(w.T, w.Store.(*boltstore.Store).Backup(&backup))
	testenv.Must(w.T, os.WriteFile(path, backup.Bytes(), 0o600))
	testenv.Must(w.T, boltstore.Export(path, w.Now(), func(op store.Op) error {
		_, err := fmt.Fprintf(&lines, "%s %s%s\n", op.Key, op.Member, op.Value)
		return err
	}))
	return lines.String()
}

// Dying is a store whose process is killed after so many ops, even within a write, as in a Redis cluster.
type Dying struct {
	store.Store
	Left *atomic.Int64
}

func (d Dying) Write(ctx context.Context, ops ...store.Op) error {
	left := int(d.Left.Add(int64(-len(ops))))
	if left >= 0 {
		return d.Store.Write(ctx, ops...)
	}
	_ = d.Store.Write(ctx, ops[:max(len(ops)+left, 0)]...)
	return store.ErrClosed
}

// LoadAndCrash reports whether loading was complete within so many ops.
func (w *World) LoadAndCrash(ops int) bool {
	sound := w.Store
	left := new(atomic.Int64)
	left.Store(int64(ops))
	w.Store = Dying{Store: sound, Left: left}
	err := w.TryLoad()
	w.Store = sound
	return err == nil
}

// Day is 24 hours.
const Day = 24 * time.Hour

// These are the tenants that most tests have.
var (
	One        = Tenant{Name: "one", Orgs: "a b", Owners: "owner@one.example", Domains: "one.example"}
	Two        = Tenant{Name: "two", Orgs: "z", Owners: "owner@two.example"}
	Everywhere = Tenant{Name: "staff", Orgs: "*", Owners: "owner@staff.example"}
	// big is an enterprise that has one of the organizations of one.
	Big = Tenant{Name: "big", Governs: "a c", Owners: "chief@one.example", Domains: "one.example"}
)
