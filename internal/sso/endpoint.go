package sso

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/gate/forwardauth"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/scim"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Endpoint is one of our addresses, as a request has found it.
type Endpoint struct {
	// serve is nil for an unknown path under the prefix.
	serve func(*Call) error
	// methods is the value of Allow, or "" if serve checks the method.
	methods string
	// anyHost is for what IdPs and upstreams use, perhaps by an internal name. Those set no cookie.
	anyHost bool
	// asJSON is for addresses that only programs use.
	asJSON bool

	// path is the part below the prefix. connection is set in its place at a connection's own endpoints.
	path       string
	connection *connection.Connection
	// connections is the snapshot that it was found in.
	connections *connection.Snapshot
}

// Exists is false for an unknown path under the prefix.
func (e Endpoint) Exists() bool { return e.serve != nil }

const (
	getOrHead = "GET, HEAD"
	getOrPost = "GET, POST"
)

// Find returns the endpoint that a request for host is for, and false if it is not ours to answer.
// It goes by the path that the client asked for, since rewrites run before us.
func (r *Router) Find(req *http.Request, host string, connections *connection.Snapshot) (Endpoint, bool) {
	path := exchange.SentURL(req).Path
	for _, adopted := range connections.AdoptedAt(path) {
		// At the site's root, only the IdP's post is ours.
		if adopted.Origin.Is(host) && (path != "/" || req.Method == http.MethodPost) {
			e := r.connectionEndpoint(adopted.Connection, adopted.Kind)
			e.connections = connections
			return e, true
		}
	}
	rest, ok := strings.CutPrefix(path, r.links.Prefix)
	if !ok || rest != "" && rest[0] != '/' {
		return Endpoint{}, false
	}
	e := r.belowPrefix(strings.TrimPrefix(rest, "/"), connections)
	// A forward-auth call may have this path for its own, and its proxy would take a 200 as leave to pass.
	if e.path == readyPath && req.Header.Get(forwardauth.URIHeader) != "" {
		e = Endpoint{}
	}
	e.connections = connections
	return e, true
}

// belowPrefix looks up a path below the prefix. A connection's endpoints come first, as it may have any name.
func (r *Router) belowPrefix(path string, connections *connection.Snapshot) Endpoint {
	name, rest, _ := strings.Cut(path, "/")
	if conn := connections.Named(name); conn != nil {
		if e := r.connectionEndpoint(conn, rest); e.Exists() {
			return e
		}
	}
	e := r.sharedEndpoint(path)
	if r.account.console != nil && console.Serves(path) {
		e = Endpoint{serve: r.account.serveConsole, methods: "GET, POST, DELETE", asJSON: console.IsAPI(path)}
	}
	e.path = path
	return e
}

// sharedEndpoint looks up a path among the endpoints that belong to no connection, but for the console's.
func (r *Router) sharedEndpoint(path string) Endpoint {
	if strings.HasPrefix(path, "finish/") {
		path = "finish"
	}
	withSession := r.account.withSession
	switch path {
	case "":
		return Endpoint{serve: withSession(r.account.serveAccount), methods: getOrHead}
	case "login":
		return Endpoint{serve: r.starter.serveLogin, methods: getOrPost}
	case "continue":
		return Endpoint{serve: r.retrier.serveContinue, methods: http.MethodGet}
	case "resume":
		return Endpoint{serve: withSession(r.forms.serveResume), methods: http.MethodGet}
	case "join":
		return Endpoint{serve: r.finisher.serveJoin, methods: http.MethodGet}
	case "finish":
		return Endpoint{serve: r.finisher.serveFinish, methods: getOrPost}
	case "logout":
		return Endpoint{serve: r.logouts.serveLogout, methods: "GET, HEAD, POST"}
	case "organization":
		return Endpoint{serve: withSession(r.account.serveChooseOrg), methods: http.MethodPost}
	case "sessions":
		return Endpoint{serve: withSession(r.account.serveEndSession), methods: http.MethodPost}
	case "view-as":
		return Endpoint{serve: withSession(r.account.serveViewAs), methods: http.MethodPost}
	case "whoami":
		return Endpoint{serve: r.account.serveWhoami, methods: getOrHead}
	case "userinfo":
		return Endpoint{serve: r.upstream.serveUserinfo, methods: getOrHead, anyHost: true}
	case "jwks.json":
		return Endpoint{serve: r.upstream.serveJWKS, methods: getOrHead, anyHost: true}
	case readyPath:
		return Endpoint{serve: serveReady, methods: getOrHead, anyHost: true}
	}
	return Endpoint{}
}

// IsReserved reports whether a path below the prefix is that of an endpoint that belongs to no connection.
func IsReserved(path string) bool {
	return path != readyPath && new(Router).sharedEndpoint(path).Exists() || console.Serves(path)
}

// connectionEndpoint looks up a path below a connection's name.
func (r *Router) connectionEndpoint(conn *connection.Connection, path string) Endpoint {
	e := Endpoint{anyHost: true, connection: conn}
	switch path {
	case "metadata":
		e.serve = r.starter.serveMetadata
		e.methods = getOrHead
	case "acs":
		e.serve = r.consumer.serveACS
		e.methods = http.MethodPost
	case "slo":
		e.serve = r.logouts.serveSLO
		e.methods = getOrPost
	}
	if rest, ok := strings.CutPrefix(path+"/", scim.Path+"/"); ok && conn.SCIM.IsOn() {
		e.serve = func(c *Call) error { return r.scim.serve(c, rest) }
	}
	return e
}

// sameOrigin guards every change that a cookie alone would authorize.
var sameOrigin = http.NewCrossOriginProtection()

// admit refuses a call that e must not serve. For one of our own pages, it also receives the body.
func (e Endpoint) admit(c *Call) error {
	switch {
	case !e.Exists():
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
	c.failure.asJSON = e.asJSON
	return c.preloadBody()
}
