package sso

import (
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// The session's cookie and record are gone once it ends. A further cookie remembers whose it was, so that
// a kept form is offered to nobody else, and so that the app's own cookies outlast an expiry but not a logout.
// It opens nothing. Its value is the epoch that caller.Credentials reads, a dot, and a seal.

// lastUserLifetime is how long the cookie outlasts its session.
const lastUserLifetime = 30 * 24 * time.Hour

// lastUser reads and writes that cookie.
type lastUser struct {
	setup  *Setup
	ring   *keys.Ring
	logins *people.Logins
}

func tagOf(subject string) string { return record.Digest(subject)[:12] }

// read returns the ID of the last session on this host, and the tags of its subjects.
func (l lastUser) read(c *caller.Credentials) (session string, tags []string) {
	_, sealed, _ := strings.Cut(c.Last, ".")
	plain, _ := l.ring.Open("last user", sealed)
	session, rest, _ := strings.Cut(string(plain), " ")
	return session, strings.Fields(rest)
}

// write follows a login of subjects[0] to a session that lasts until then.
func (l lastUser) write(c *Call, session string, subjects []string, until time.Time) {
	if !l.setup.AppCookies && !exchange.IsBrowser(c.R) { // no other client can keep a form
		return
	}
	before, tags := l.read(&c.credentials)
	epoch := c.credentials.Epoch()
	// In doubt, the app's session goes.
	if l.setup.AppCookies && before != "" && before != session && l.logins.Unused(c.R.Context(), signedOut(before)) != nil {
		epoch = record.NewID()[:9]
	}
	if epoch != c.credentials.Epoch() || before != session && !slices.Contains(tags, tagOf(subjects[0])) {
		c.expireAppCookies()
	}
	plain := session
	for _, subject := range subjects {
		plain += " " + tagOf(subject)
	}
	c.setCookie(l.setup.Cookies.Last(c.Origin), epoch+"."+l.ring.Seal("last user", []byte(plain)), until.Add(lastUserLifetime))
}

// noteLogout lets each host learn, at its next login, that the session before did not merely expire.
func (l lastUser) noteLogout(c *Call, session string) {
	if !l.setup.AppCookies {
		return
	}
	once := signedOut(session)
	once.Until = l.setup.Now().Add(l.setup.MaxLifetime + lastUserLifetime)
	if err := l.logins.Use(c.R.Context(), once); refusal.CodeOf(err) == refusal.StoreUnavailable {
		c.logger.Warn("app_cookies on other hosts may outlast this logout, for the same user", zap.Error(err))
	}
}

func signedOut(session string) people.Once {
	return people.Once{Name: "signed out " + session, Again: refusal.New(refusal.Replayed, "the session was signed out")}
}
