package sso

import (
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/peers"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Parts are what NewRouter hands out to the flows. Each flow keeps only those that it uses.
type Parts struct {
	Links       *Links
	Sessions    SessionOptions
	CookieNames caller.Cookies
	// ListConnections is the option of that name. AppCookies is whether any directive has the option app_cookies.
	ListConnections bool
	AppCookies      bool
	// Console is nil if it is off.
	Console *console.Config

	Ring *keys.Ring
	// Peers is nil unless the store is shared.
	Peers   *peers.Peers
	Issuer  *token.Issuer
	DB      *people.DB
	Callers *caller.Finder
	Refuser *Refuser
	Log     *zap.Logger
	Now     func() time.Time
	// ACS takes an IdP's response through its steps.
	ACS func(*Response) error
}

// Router leads each request that we answer ourselves to its flow.
type Router struct {
	links       *Links
	cookieNames caller.Cookies
	// These go into each Call.
	db      *people.DB
	refuser *Refuser
	log     *zap.Logger
	now     func() time.Time

	starter  *starter
	consumer *consumer
	finisher *finisher
	retrier  *retrier
	logouts  *logouts
	account  *account
	forms    *formKeeper
	upstream *upstream
	scim     *scimServices
}

// NewRouter builds the flows.
func NewRouter(p Parts) *Router {
	links := p.Links
	auditLog := p.Refuser.Audit
	cookies := &cookies{
		names:          p.CookieNames,
		ring:           p.Ring,
		finishPath:     links.Prefix + "/finish/",
		endWithBrowser: p.Sessions.Cookie == "browser",
	}
	lastUser := &lastUser{cookies: cookies, appCookies: p.AppCookies, maxLifetime: p.Sessions.MaxLifetime}
	starter := &starter{links: links, ring: p.Ring, cookies: cookies, listConnections: p.ListConnections}
	mapper := Mapper{Links: links, Sessions: p.Sessions}
	return &Router{
		links:       links,
		cookieNames: p.CookieNames,
		db:          p.DB,
		refuser:     p.Refuser,
		log:         p.Log,
		now:         p.Now,

		starter:  starter,
		consumer: &consumer{Mapper: mapper, ring: p.Ring, peers: p.Peers, acs: p.ACS},
		finisher: &finisher{
			links:    links,
			ring:     p.Ring,
			peers:    p.Peers,
			cookies:  cookies,
			lastUser: lastUser,
			audit:    auditLog,
		},
		retrier: &retrier{links: links, callers: p.Callers, cookies: cookies},
		logouts: &logouts{links: links, ring: p.Ring, cookies: cookies, lastUser: lastUser, audit: auditLog},
		account: &account{
			links: links, starter: starter, callers: p.Callers, console: p.Console, lastUser: lastUser, audit: auditLog,
		},
		forms:    &formKeeper{links: links, lastUser: lastUser},
		upstream: &upstream{issuer: p.Issuer, callers: p.Callers},
		scim:     &scimServices{layout: links.Layout, audit: auditLog},
	}
}

func (r *Router) newCall(w http.ResponseWriter, req *http.Request, connections *connection.Snapshot) *Call {
	return &Call{
		W:           w,
		R:           req,
		Connections: connections,
		Records:     r.db.Records(connections),
		refuser:     r.refuser,
		log:         r.log,
		now:         r.now,
	}
}

// callAtRoute returns the Call for a request that a directive has met, and has taken the credentials out of.
func (r *Router) callAtRoute(w http.ResponseWriter, req *http.Request, met *pass.Request) *Call {
	c := r.newCall(w, req, met.Connections)
	c.Origin = met.Origin
	c.credentials = met.Credentials
	return c
}

// Serve answers a request for host at the endpoint e. If e's flow returns a refusal, Serve logs it and answers
// with it, or sends the browser to try its login again (retry.go).
func (r *Router) Serve(w http.ResponseWriter, req *http.Request, e Endpoint, host string) error {
	// Rewrites run before us, so the flows get a copy of the request as the client sent it.
	sent := exchange.Sent(req)
	req = req.WithContext(req.Context())
	req.Method = sent.Method
	req.URL = sent.URL
	req.Host = host
	w.Header().Set("Cache-Control", "no-store")

	answer := &budget.Writer{ResponseWriter: w, Tenant: budget.For(budget.Strangers)}
	c := r.newCall(answer, req, e.connections)
	c.answer = answer
	defer c.sendAnswer()
	defer c.releaseBody()
	c.path = e.path
	c.Origin, _ = r.links.Origins.ForHost(host)
	const removeFromHeaders = false // the flows read the login cookies there, and no app sees this request
	c.credentials.Read(req.Header, r.cookieNames, c.Origin, removeFromHeaders)
	c.credentials.Includer.Protect() // a page whose template includes this answer becomes private
	if e.connection != nil {
		c.Connection = e.connection
		c.failure.Connection = e.connection.Name
		answer.Tenant = budget.For(e.connection.Name)
	}
	if req.URL.Query().Has("code") || req.Header[gate.JWTHeader] != nil {
		c.restoreAccessLog = exchange.SkipLog(req)
	}

	err := e.admit(c)
	if err == nil {
		err = e.serve(c)
	}
	switch {
	case err == nil:
		return nil
	case mayRetry(c, err):
		return r.retrier.begin(c, err)
	}
	return c.refuse(err)
}
