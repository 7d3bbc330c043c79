package sso

import (
	"net/http"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/peers"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/scim"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Parts are what the flows are built from.
type Parts struct {
	Ring    *keys.Ring
	Peers   *peers.Peers
	Issuer  *token.Issuer
	Records people.Records
	Callers *caller.Finder
	// Console is nil if it is off.
	Console *console.Console
	Refuser *Refuser
	Log     *zap.Logger
	// ACS takes an IdP's response.
	ACS func(*Call) error
}

// Router leads a request for one of our addresses to its flow.
type Router struct {
	setup    *Setup
	refuser  *Refuser
	log      *zap.Logger
	acs      func(*Call) error
	start    *starter
	finish   *finisher
	leave    *leaver
	account  *account
	upstream *upstream
	scim     map[string]*scim.Service
}

// NewRouter builds the flows.
func NewRouter(s *Setup, p Parts) *Router {
	pages, trail := p.Refuser.Pages, p.Refuser.Audit
	start := &starter{s, p.Ring, pages, p.Refuser}
	last := lastUser{s, p.Ring, p.Records.Logins}
	return &Router{
		setup: s, refuser: p.Refuser, log: p.Log, acs: p.ACS, start: start,
		finish:   &finisher{s, p.Ring, p.Peers, p.Records.Sessions, p.Records.Logins, pages, p.Refuser, trail, last},
		leave:    &leaver{s, p.Ring, p.Records.Sessions, p.Records.Views, p.Records.Logins, pages, p.Refuser, trail, last},
		account:  &account{s, start, p.Callers, p.Records.Sessions, p.Console, pages, trail, last},
		upstream: &upstream{s, p.Issuer, p.Callers, pages},
		scim:     newSCIM(s, p),
	}
}

// Endpoint is one of our addresses. With no serve, it is an unknown path under the prefix.
type Endpoint struct {
	serve func(*Call) error
	// methods is "" if serve checks them.
	methods string
	// anyHost is for what IdPs and upstreams use, perhaps by an internal name. Those set no cookie.
	anyHost bool
	// asJSON is for addresses that only programs use.
	asJSON bool

	path       string
	connection *Connection
}

const (
	get       = "GET, HEAD"
	post      = "POST"
	getOrPost = "GET, POST"
)

// ownEndpoint looks up a path below the prefix.
func (rt *Router) ownEndpoint(path string) Endpoint {
	if strings.HasPrefix(path, "finish/") {
		path = "finish"
	}
	switch path {
	case "":
		return Endpoint{serve: rt.account.inBrowser(rt.account.serveAccount), methods: get}
	case "login":
		return Endpoint{serve: rt.start.serveLogin, methods: getOrPost}
	case "continue":
		return Endpoint{serve: rt.account.serveContinue, methods: http.MethodGet}
	case "resume":
		return Endpoint{serve: rt.account.inBrowser(rt.account.serveResume), methods: http.MethodGet}
	case "join":
		return Endpoint{serve: rt.finish.serveJoin, methods: http.MethodGet}
	case "finish":
		return Endpoint{serve: rt.finish.serveFinish, methods: getOrPost}
	case "logout":
		return Endpoint{serve: rt.leave.serveLogout, methods: get + ", " + post}
	case "organization":
		return Endpoint{serve: rt.account.inBrowser(rt.account.serveChoice), methods: post}
	case "sessions":
		return Endpoint{serve: rt.account.inBrowser(rt.account.serveEndSession), methods: post}
	case "view-as":
		return Endpoint{serve: rt.account.inBrowser(rt.account.serveViewAs), methods: post}
	case "whoami":
		return Endpoint{serve: rt.account.serveWhoami, methods: get}
	case "userinfo":
		return Endpoint{serve: rt.upstream.serveUserinfo, methods: get, anyHost: true}
	case "jwks.json":
		return Endpoint{serve: rt.upstream.serveJWKS, methods: get, anyHost: true}
	}
	return Endpoint{}
}

// owns reports whether a path below the prefix is an endpoint that no connection has.
func owns(path string) bool {
	return new(Router).ownEndpoint(path).serve != nil || console.Serves(path)
}

// Exists is false for an unknown path under the prefix.
func (e Endpoint) Exists() bool { return e.serve != nil }

func (rt *Router) connectionEndpoint(c *Connection, kind string) Endpoint {
	e := Endpoint{anyHost: true, connection: c}
	switch kind {
	case "metadata":
		e.serve, e.methods = rt.start.serveMetadata, get
	case "acs":
		e.serve, e.methods = rt.acs, post
	case "slo":
		e.serve, e.methods = rt.leave.serveSLO, getOrPost
	}
	if rest, ok := strings.CutPrefix(kind+"/", scim.Path+"/"); ok && rt.scim[c.Name] != nil {
		e.serve = func(call *Call) error {
			rt.scim[c.Name].Serve(call.W, call.R, rest)
			return nil
		}
	}
	return e
}

// Find goes by the path that the client asked for, since rewrites run before us.
func (rt *Router) Find(r *http.Request, host string) (Endpoint, bool) {
	path := exchange.SentURL(r).Path
	for _, e := range rt.setup.adopted[path] {
		if e.origin.Is(host) && (path != "/" || r.Method == http.MethodPost) {
			return rt.connectionEndpoint(e.connection, e.kind), true
		}
	}
	rest, ok := strings.CutPrefix(path, rt.setup.Prefix)
	if !ok || rest != "" && rest[0] != '/' {
		return Endpoint{}, false
	}
	rest = strings.TrimPrefix(rest, "/")
	if name, kind, _ := strings.Cut(rest, "/"); rt.setup.Connections[name] != nil {
		if e := rt.connectionEndpoint(rt.setup.Connections[name], kind); e.serve != nil {
			return e, true
		}
	}
	e := rt.ownEndpoint(rest)
	if rt.account.console != nil && console.Serves(rest) {
		e = Endpoint{serve: rt.account.serveConsole, methods: "GET, POST, DELETE", asJSON: console.IsAPI(rest)}
	}
	e.path = rest
	return e, true
}

// sameOrigin guards every change that a cookie alone would authorize.
var sameOrigin = http.NewCrossOriginProtection()

// Serve answers a request for host at e.
func (rt *Router) Serve(w http.ResponseWriter, r *http.Request, e Endpoint, host string) error {
	original := exchange.Sent(r)
	r = r.WithContext(r.Context())
	r.Method, r.URL, r.Host = original.Method, original.URL, host
	w.Header().Set("Cache-Control", "no-store")
	answer := &budget.Writer{ResponseWriter: w, Tenant: budget.For(budget.Strangers)}
	defer rt.sendAnswer(answer, r)
	c := &Call{W: answer, R: r, Connection: e.connection, path: e.path, setup: rt.setup, logger: rt.log, answer: answer}
	defer c.releaseBody()
	c.Origin, _ = rt.setup.Origins.ForHost(host)
	c.credentials.Read(r.Header, rt.setup.Cookies, c.Origin, false)
	if e.connection != nil {
		c.Failure.Connection = e.connection.Name
		answer.Tenant = budget.For(e.connection.Name)
	}
	c.credentials.Includer.Protect()
	if r.URL.Query().Has("code") || r.Header[gate.JWTHeader] != nil {
		c.relog = exchange.SkipLog(r)
	}
	err := e.check(c)
	if err == nil {
		err = e.serve(c)
	}
	if err == nil {
		return nil
	}
	c.Failure.Error = refusal.From(err)
	if rt.retry(c) {
		return nil
	}
	return rt.refuser.Refuse(c.W, r, c.Failure)
}

// check refuses a call that e must not serve. For one of our own pages, it also receives the body.
func (e Endpoint) check(c *Call) error {
	switch {
	case e.serve == nil:
		return refusal.New(refusal.NotFound, "no endpoint or connection has this path")
	case e.methods != "" && !slices.Contains(strings.Split(e.methods, ", "), c.R.Method):
		c.W.Header().Set("Allow", e.methods)
		return refusal.New(refusal.MethodNotAllowed, "expected %s, got %.40q", e.methods, c.R.Method)
	case e.anyHost:
		return nil
	case c.Origin.Host == "":
		return refusal.Host(c.R.Host)
	}
	if err := sameOrigin.Check(c.R); err != nil {
		return refusal.New(refusal.CrossSite, "%v", err)
	}
	c.Failure.asJSON = e.asJSON
	return c.preloadBody()
}
