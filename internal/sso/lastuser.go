package sso

import (
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/gate/caller"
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
	cookies *cookies
	// appCookies is whether any directive has that option.
	appCookies bool
	// maxLifetime is that of a session.
	maxLifetime time.Duration
}

// tagOf is what the cookie and a kept form hold in place of a subject.
func tagOf(subject string) string { return record.Digest(subject)[:12] }

// read returns the ID of the last session on this host, and the tags of its subjects.
func (l *lastUser) read(credentials *caller.Credentials) (session string, tags []string) {
	_, sealed, _ := strings.Cut(credentials.LastUser, ".")
	plain, _ := l.cookies.ring.Open("last user", sealed)
	session, rest, _ := strings.Cut(string(plain), " ")
	return session, strings.Fields(rest)
}

// write sets the cookie after a login of subjects[0], to a session that lasts until then.
// It clears the app's cookies if they are from before a logout, or another user's.
func (l *lastUser) write(c *Call, session string, subjects []string, until time.Time) {
	if !l.appCookies && !exchange.IsBrowser(c.R) { // no other client can keep a form
		return
	}
	lastSession, lastTags := l.read(&c.credentials)
	isNewSession := session != lastSession
	epoch := c.credentials.Epoch()
	if l.appCookies && isNewSession && lastSession != "" && wasSignedOut(c, lastSession) {
		epoch = record.NewID()[:9]
	}
	isOtherUser := isNewSession && !slices.Contains(lastTags, tagOf(subjects[0]))
	if isOtherUser || epoch != c.credentials.Epoch() {
		expireAppCookies(c)
	}
	plain := session
	for _, subject := range subjects {
		plain += " " + tagOf(subject)
	}
	value := epoch + "." + l.cookies.ring.Seal("last user", []byte(plain))
	l.cookies.setLasting(c, l.cookies.names.LastUser(c.Origin), value, until.Add(lastUserLifetime))
}

// noteLogout records that a session did not merely expire. Each host learns of it at its next login.
func (l *lastUser) noteLogout(c *Call, session string) {
	if !l.appCookies {
		return
	}
	mark := signedOutMark(session)
	mark.Until = c.now().Add(l.maxLifetime + lastUserLifetime)
	if err := c.Records.Logins.Use(c.R.Context(), mark); refusal.CodeOf(err) == refusal.StoreUnavailable {
		c.log.Warn("app_cookies on other hosts may outlast this logout, for the same user", zap.Error(err))
	}
}

// wasSignedOut reports whether noteLogout has recorded session. In doubt it has, and the app's session goes.
func wasSignedOut(c *Call, session string) bool {
	return c.Records.Logins.CheckUnused(c.R.Context(), signedOutMark(session)) != nil
}

func signedOutMark(session string) people.Once {
	return people.Once{
		Name:  "signed out " + session,
		Again: refusal.New(refusal.Replayed, "the session was signed out"),
	}
}
