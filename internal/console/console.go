// Package console is self-service: personal access tokens and delegated
// administration, as pages and as a JSON API over the same actions. Ordinary
// requests never come here; they read only the records that it writes.
package console

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// MaxBody is the largest form or JSON body, in bytes.
const MaxBody = 64 << 10

// Limits are the operator's lifetimes.
type Limits struct{ Token, MaxToken, Invitation time.Duration }

// Set checks the operator's lifetimes. Zero is the default.
func (l *Limits) Set(token, maxToken, invitation time.Duration) error {
	l.MaxToken = cmp.Or(maxToken, 365*day)
	l.Token = cmp.Or(token, min(30*day, l.MaxToken))
	l.Invitation = cmp.Or(invitation, 7*day)
	switch {
	case l.Token < 0 || l.Invitation < 0:
		return errors.New("lifetimes must be positive")
	case l.Token > l.MaxToken:
		return option.Bad("token_lifetime",
			"%s is longer than max_token_lifetime (%s); raise max_token_lifetime", l.Token, l.MaxToken)
	}
	return nil
}

// Config is what the consoles of one configuration share.
type Config struct {
	Now    func() time.Time
	Pages  *pages.Set
	Audit  *zap.Logger
	Prefix string
	Limits Limits
}

// Console serves requests under one snapshot of the connections. It keeps no state.
type Console struct {
	directory *access.Directory
	pages     *pages.Set
	prefix    string

	tokens      *tokens
	sites       *sites
	grants      *grants
	managers    *managers
	invitations *invitations
	proposals   *proposals
	members     *members
}

// New returns the Console for one snapshot of the connections, and the records under it.
func New(in Config, d *access.Directory, r people.Records) *Console {
	log := trail{Logger: in.Audit}
	c := &Console{directory: d, pages: in.Pages, prefix: in.Prefix}
	c.tokens = &tokens{store: r.Tokens, locks: r.Locks, now: in.Now, limits: in.Limits, log: log}
	c.sites = &sites{directory: d, roster: r.Roster, locks: r.Locks, log: log}
	c.grants = &grants{persons: r.Persons, tokens: r.Tokens, sites: c.sites, now: in.Now, log: log}
	c.managers = &managers{directory: d, persons: r.Persons, tokens: r.Tokens, log: log}
	c.invitations = &invitations{
		directory: d,
		persons:   r.Persons,
		sites:     c.sites,
		waitlist:  r.Waitlist,
		locks:     r.Locks,
		prefix:    in.Prefix,
		now:       in.Now,
		lifetime:  in.Limits.Invitation,
		log:       log,
	}
	c.proposals = &proposals{persons: r.Persons, waitlist: r.Waitlist, locks: r.Locks, now: in.Now, log: log}
	c.members = &members{directory: d, persons: r.Persons, roster: r.Roster, tokens: r.Tokens}
	return c
}

// Request is from a signed-in caller, and has passed the cross-site check.
type Request struct {
	*http.Request
	// Path is the part below the prefix.
	Path     string
	Origin   web.Origin
	Caller   *access.Caller
	ClientIP zap.Field
}

// IsAPI reports whether path, below the prefix, answers in JSON.
func IsAPI(path string) bool { return strings.HasPrefix(path, "api/") }

// Serves reports whether path, below the prefix, is the console's.
func Serves(path string) bool { return path == "tokens" || path == "members" || IsAPI(path) }

// LoginOrg returns the organization that the caller must be signed in to for a request, or "".
func LoginOrg(path string, r *http.Request) string {
	if query := r.URL.Query(); path == "tokens" && r.Method == http.MethodGet && query.Has("authorize") &&
		grant.ValidID(query.Get("org")) {
		return query.Get("org")
	}
	return ""
}

// Serve answers r. Its errors are refusals.
func (c *Console) Serve(w http.ResponseWriter, r *Request) error {
	switch {
	case r.Caller.Token != nil:
		return forbidden("An access token cannot be used in the console.")
	case r.Caller.Session.AsTester && r.Method != http.MethodGet:
		return forbidden("Return to your own role first.")
	case IsAPI(r.Path):
		return c.serveAPI(w, r)
	case r.Path == "tokens":
		return c.serveTokens(w, r)
	}
	return c.serveMembers(w, r)
}

// Nav says which pages the caller has.
func (c *Console) Nav(caller *access.Caller) pages.Nav {
	return pages.Nav{Tokens: len(tokenOwners(caller)) > 0, Members: len(actorsOf(caller)) > 0}
}

// trail is the audit log.
type trail struct{ *zap.Logger }

func (t trail) did(r *Request, event, by string, fields ...zap.Field) {
	t.Info(event, append(fields, zap.String("by", by), r.ClientIP)...)
}

// told returns a refusal whose reason is for the visitor as much as for the log.
func told(code refusal.Code, format string, args ...any) error {
	sentence := fmt.Sprintf(format, args...)
	return refusal.New(code, "%s", sentence).Tell(sentence).Fix("None: the console told the user.")
}

func forbidden(format string, args ...any) error { return told(refusal.Forbidden, format, args...) }
func invalid(format string, args ...any) error   { return told(refusal.BadRequest, format, args...) }
func notFound(what string) error                 { return told(refusal.NotFound, "There is no such %s.", what) }
