package laws

import (
	"cmp"
	"net/http"
	"net/http/httptest"
	"sync"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

const (
	host = "app.example.com"
	site = "https://" + host
	// otherSite shares the sessions of site.
	otherSite = "https://wiki.example.com"
)

var (
	loadPages = sync.OnceValues(func() (*pages.Set, error) { return pages.Load("", "/saml") })
	loadRing  = sync.OnceValues(func() (*keys.Ring, error) { return keys.NewRing([]keys.Pair{testidp.SPKey()}) })
)

// node is one configuration at work, wired as the root package does it, but with no loop running.
type node struct {
	config      config
	store       *nodeStore
	links       *sso.Links
	connections *connection.Snapshot
	db          *people.DB
	callers     *caller.Finder
	router      *sso.Router
	admin       *admin.API
	// console is nil if it is off.
	console *console.Config
}

// newNode builds the parts, as Caddy does before it accepts or refuses a configuration.
func newNode(w *world, c config) *node {
	links, err := sso.NewLinks(sso.LinkOptions{URL: site, Origins: []string{otherSite}})
	testenv.Must(w.t, err)
	ring, err := loadRing()
	testenv.Must(w.t, err)
	templates, err := loadPages()
	testenv.Must(w.t, err)

	n := &node{config: c, links: links, store: &nodeStore{Store: w.store, onWrite: w.onWrite}}
	n.connections = newSnapshot(w, c, links)
	registry, err := connection.NewRegistry(w.t.Context(), n.connections, nil, w.now)
	testenv.Must(w.t, err)

	log := zap.NewNop()
	sessions := sso.SessionOptions{Lifetime: c.limit(sessionKind), MaxLifetime: c.limit(sessionKind)}
	if c.endsIdle {
		sessions.IdleTimeout = idleTimeout
	}
	limits := people.Limits{Session: sessions.MaxLifetime}
	if !c.noConsole {
		limits.Token = c.limit(tokenKind)
		limits.Invitation = c.limit(invitationKind)
		n.console = &console.Config{
			Now:    w.now,
			Pages:  templates,
			Audit:  log,
			Prefix: links.Prefix,
			Limits: console.Limits{Token: limits.Token, MaxToken: limits.Token, Invitation: limits.Invitation},
		}
	}
	n.db = people.NewDB(n.store, people.Options{
		Now:         w.now,
		IdleTimeout: sessions.IdleTimeout,
		Limits:      limits,
		Audit:       log,
		Shared:      w.backend.isShared(),
	})
	n.callers = caller.NewFinder(n.db, 1<<20)
	n.router = sso.NewRouter(sso.Parts{
		Links:       links,
		Sessions:    sessions,
		CookieNames: caller.NewCookies(links.Hub),
		Console:     n.console,
		Ring:        ring,
		Issuer:      token.NewIssuer(site, ring),
		DB:          n.db,
		Callers:     n.callers,
		Refuser:     &sso.Refuser{Origins: links.Origins, Pages: templates, Audit: audit.Log{Logger: log}},
		Log:         log,
		Now:         w.now,
		ACS:         n.serveACS,
	})
	n.admin = &admin.API{
		Links:       links,
		Connections: registry,
		Ring:        ring,
		Store:       n.store,
		DB:          n.db,
		Audit:       audit.Log{Logger: log},
		Log:         log,
		Now:         w.now,
	}
	return n
}

func newSnapshot(w *world, c config, links *sso.Links) *connection.Snapshot {
	env := connection.Environment{Layout: links.Layout, IsReserved: sso.IsReserved}
	var connections []*connection.Connection
	for _, conn := range allConnections {
		if c.of(conn).absent {
			continue
		}
		built, err := connection.Build(c.spec(w.t, conn), env)
		testenv.Must(w.t, err)
		connections = append(connections, built)
	}
	catalog := &grant.Catalog{Orgs: map[string]grant.Org{acme: {}, initech: {}, globex: {}}}
	snapshot, err := connection.NewSnapshot(catalog, !c.noConsole).With(connections...)
	testenv.Must(w.t, err)
	return snapshot
}

// takeEffect does with the records what the configuration commands.
func (n *node) takeEffect(w *world) error {
	upkeep := n.db.Records(n.connections).Upkeep
	if err := upkeep.Settle(w.t.Context()); err != nil {
		return err
	}
	return upkeep.Finish(w.t.Context())
}

func (n *node) stop() { n.callers.Close() }

// serve answers a request for one of our endpoints.
func (n *node) serve(r *http.Request) (*httptest.ResponseRecorder, error) {
	answer := httptest.NewRecorder()
	endpoint, _ := n.router.Find(r, r.Host, n.connections)
	return answer, n.router.Serve(answer, r, endpoint, r.Host)
}

// verifiedKey holds, in a request's context, an assertion that is to be taken as verified.
type verifiedKey struct{}

// verify spares the histories the cost of RSA and XML.
func verify(response *sso.Response) error {
	ctx := response.R.Context()
	verified, ok := ctx.Value(verifiedKey{}).(*assertion.Assertion)
	if !ok {
		return response.Verify()
	}
	response.Assertion = verified
	return response.Records.Bindings.Check(ctx, response.Connection.Name)
}

// serveACS takes the steps of the root's acs.go, without its logs.
func (n *node) serveACS(response *sso.Response) error {
	if err := verify(response); err != nil {
		return err
	}
	var code string
	login, err := response.Map()
	if err == nil {
		code, err = n.storeLogin(response, login)
	}
	if err == nil {
		return response.HandOff(code)
	}
	if login.Profile.User == "" {
		return err
	}
	_, failed := response.Records.Logins.Deny(response.R.Context(), response.Assertion.Issuer, login.Profile)
	return cmp.Or(failed, err)
}

func (n *node) storeLogin(response *sso.Response, login *sso.MappedLogin) (code string, err error) {
	accepted, err := response.Accept(login)
	if err != nil {
		return "", err
	}
	person := accepted.Person
	if n.console != nil {
		person, err = response.Console(n.console).Welcome(response.R.Context(), person)
		if err != nil {
			return "", err
		}
	}
	if !response.Directory().Admits(person, login.Profile.Org) {
		return "", login.NoGrants(&response.Connection.Rules)
	}
	return accepted.Code, response.RecordFormat()
}
