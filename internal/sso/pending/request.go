// Package pending carries a login from its start to its end without a write to the store.
//
// What the ACS needs travels in the request's ID, which the IdP echoes and
// signs. What the last step needs stays in a cookie of the browser that began,
// one per login, so that tabs are independent. Both are sealed.
package pending

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Lifetime is how long a user may take at the IdP.
const Lifetime = time.Hour

const relayPrefix = "_login."

// Request is what the ACS knows of a login that we began.
type Request struct {
	// LoginID is random, and also names the login cookie.
	LoginID string
	Issued  time.Time
	// Origin is "" for `url`.
	Origin string
	Org    string
	// Link is the path and query, for a browser that lacks the cookie. It travels only if it Fits.
	Link string
}

// retryMark takes the place of an ID's first letter.
const retryMark = "r"

// NewLoginID returns the ID of a login, which tells whether it is a retry.
func NewLoginID(isRetry bool) string {
	if isRetry {
		return retryMark + record.NewID()[1:]
	}
	return record.NewID()
}

// IsRetry reports whether a login's ID, or its RelayState, is that of a retry.
func IsRetry(id string) bool {
	return strings.HasPrefix(strings.TrimPrefix(id, relayPrefix), retryMark)
}

// maxPlain keeps a request's ID within 255 characters, as an IdP may store it in such a column.
const maxPlain = 145

// Fits reports whether the link can travel in the ID.
func (r Request) Fits() bool { return len(join(unix(r.Issued), r.Origin, r.Org, r.Link)) <= maxPlain }

// ID returns the AuthnRequest's ID. It is good only at that connection.
func (r Request) ID(ring *keys.Ring, connection string) string {
	fields := []string{unix(r.Issued), r.Origin, r.Org}
	if r.Link != "" && r.Fits() {
		fields = append(fields, r.Link)
	}
	return "_" + r.LoginID + "." + ring.Seal(requestPurpose(connection, r.LoginID), join(fields...))
}

// RelayState is sent because some IdPs insist on one. Nothing that signs anyone in depends on it.
func (r Request) RelayState() string { return relayPrefix + r.LoginID }

// IsOurs reports whether relayState is that of a login that we began.
func IsOurs(relayState string) bool { return strings.HasPrefix(relayState, relayPrefix) }

var loginPattern = regexp.MustCompile(`^[\w-]{1,64}$`)

// LoginIDOf returns the ID of the login that relayState names, or "". Nothing vouches for it.
func LoginIDOf(relayState string) string {
	if login, ok := strings.CutPrefix(relayState, relayPrefix); ok && loginPattern.MatchString(login) {
		return login
	}
	return ""
}

var requestPattern = regexp.MustCompile(`^_[\w-]{16,64}\.[\w-]{40,}$`)

// LooksLikeRequest reports whether id has the form of a Request.ID, whichever key has sealed it.
func LooksLikeRequest(id string) bool { return requestPattern.MatchString(id) }

// ParseRequest undoes Request.ID.
func ParseRequest(ring *keys.Ring, connection, id string) (Request, bool) {
	rest, ok := strings.CutPrefix(id, "_")
	if !ok {
		return Request{}, false
	}
	login, sealed, _ := strings.Cut(rest, ".")
	fields, ok := open(ring, requestPurpose(connection, login), sealed, 3)
	if !ok {
		return Request{}, false
	}
	org, link, _ := strings.Cut(fields[2], "\n")
	return Request{LoginID: login, Issued: parseUnix(fields[0]), Origin: fields[1], Org: org, Link: link}, true
}

// requestPurpose binds a seal to one login at one connection.
func requestPurpose(connection, login string) string { return "request " + connection + " " + login }

// join needs every field but the last to be free of line breaks.
func join(fields ...string) []byte { return []byte(strings.Join(fields, "\n")) }

// open returns the n fields that were joined and sealed, and false if the seal is not ours for that purpose.
func open(ring *keys.Ring, purpose, sealed string, n int) ([]string, bool) {
	plain, ok := ring.Open(purpose, sealed)
	fields := strings.SplitN(string(plain), "\n", n)
	return fields, ok && len(fields) == n
}

// unix writes t briefly, to the millisecond. parseUnix undoes it.
func unix(t time.Time) string { return strconv.FormatInt(t.UnixMilli(), 36) }

func parseUnix(text string) time.Time {
	milliseconds, _ := strconv.ParseInt(text, 36, 64) // sealed by us
	return time.UnixMilli(milliseconds)
}
