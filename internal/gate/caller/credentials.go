package caller

import (
	"encoding/base64"
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/web"
)

const (
	secureCookie = "__Host-saml"
	loginInfix   = "-login-"
	appInfix     = "-app-"
	lastSuffix   = "-last"
	retrySuffix  = "-retry"
)

// Cookies names our cookies.
type Cookies struct {
	// plain is the session cookie's name on http, where __Host- is not allowed.
	// It includes the port of `url`, since servers on one loopback host share their cookies.
	plain string
}

// NewCookies returns the names for a configuration whose `url` is hub.
func NewCookies(hub web.Origin) Cookies {
	return Cookies{plain: strings.TrimSuffix("caddy-saml-"+hub.Port(), "-")}
}

// Session is the name of the session cookie.
func (c Cookies) Session(o web.Origin) string {
	if o.Secure {
		return secureCookie
	}
	return c.plain
}

// LoginPrefix begins the name of each login cookie.
func (c Cookies) LoginPrefix(o web.Origin) string { return c.Session(o) + loginInfix }

// AppPrefix begins the name of each companion of an app's cookie.
func (c Cookies) AppPrefix(o web.Origin) string { return c.Session(o) + appInfix }

// LastUser is the name of the cookie that says whose the last session was.
func (c Cookies) LastUser(o web.Origin) string { return c.Session(o) + lastSuffix }

// Retry is the name of the cookie that counts the retries of a login.
func (c Cookies) Retry(o web.Origin) string { return c.Session(o) + retrySuffix }

// isOurs reports whether a cookie is one of ours, on http or on https.
func (c Cookies) isOurs(name string) bool {
	rest, ok := strings.CutPrefix(name, secureCookie)
	if !ok {
		rest, ok = strings.CutPrefix(name, c.plain)
	}
	if !ok {
		return false
	}
	return rest == "" || rest == lastSuffix || rest == retrySuffix ||
		strings.HasPrefix(rest, loginInfix) || strings.HasPrefix(rest, appInfix)
}

// Credentials are what a request offers as proof.
type Credentials struct {
	// Token is a personal access token, or "".
	Token string
	// sessions has the values of the first sessionCount session cookies.
	sessions     [2]string
	sessionCount int
	// Logins are the cookies of unfinished logins, and Companions those of the app's cookies, as name=value.
	Logins     []string
	Companions []string
	// LastUser is the value of the cookie that says whose the last session was.
	LastUser string
	// Includer is the page whose template made the request, and lent it these, if one did.
	Includer *Page
}

// SessionCookies returns the values of the session cookies.
func (c *Credentials) SessionCookies() []string { return c.sessions[:c.sessionCount] }

// Read finds the credentials in h. With remove, it also takes them and our other cookies out.
func (c *Credentials) Read(h http.Header, names Cookies, origin web.Origin, remove bool) {
	if h["Caddy-Templates-Include"] != nil {
		if page := includer(h); page != nil {
			*c = page.credentials
			c.Includer = page
			return
		}
	}
	for _, value := range h["Authorization"] {
		if token := accessToken(value); token != "" {
			c.Token = token
			if remove {
				delete(h, "Authorization")
			}
		}
	}
	c.readTokenHeader(h, remove)
	c.readCookies(h, names, origin, remove)
}

// readCookies is Read for the Cookie header. It keeps only the cookies that have the names for origin.
func (c *Credentials) readCookies(h http.Header, names Cookies, origin web.Origin, remove bool) {
	lines := h["Cookie"]
	sessionName := names.Session(origin)
	var buffer [16]string // keeps most requests from allocating
	others := buffer[:0]
	foundOurs := false
	for _, line := range lines {
		for line != "" {
			var pair string
			pair, line, _ = strings.Cut(line, ";")
			pair = strings.TrimSpace(pair)
			name, value, _ := strings.Cut(pair, "=")
			if !names.isOurs(strings.TrimSpace(name)) {
				if pair != "" {
					others = append(others, pair)
				}
				continue
			}
			foundOurs = true
			if suffix, ok := strings.CutPrefix(name, sessionName); ok {
				c.addCookie(suffix, pair, value)
			}
		}
	}
	switch {
	case !remove || !foundOurs:
	case len(others) == 0:
		delete(h, "Cookie")
	default:
		lines[0] = strings.Join(others, "; ")
		h["Cookie"] = lines[:1]
	}
}

// addCookie keeps one of our cookies. suffix is what its name has after that of the session cookie.
func (c *Credentials) addCookie(suffix, pair, value string) {
	isSession := suffix == "" && len(value) == record.SecretLength && !people.IsToken(value)
	switch {
	case isSession && c.sessionCount < len(c.sessions):
		c.sessions[c.sessionCount] = value
		c.sessionCount++
	case suffix == lastSuffix:
		c.LastUser = value
	case strings.HasPrefix(suffix, appInfix):
		c.Companions = append(c.Companions, pair)
	case strings.HasPrefix(suffix, loginInfix):
		c.Logins = append(c.Logins, pair)
	}
}

// Epoch is text that changes when the browser signs in after a logout. The app's cookies are bound to it.
func (c *Credentials) Epoch() string {
	epoch, _, _ := strings.Cut(c.LastUser, ".")
	return epoch
}

// accessToken returns the personal access token in an Authorization value, or "".
func accessToken(authorization string) string {
	scheme, value, _ := strings.Cut(authorization, " ")
	value = strings.TrimSpace(value)
	if strings.EqualFold(scheme, "Basic") {
		decoded, _ := base64.StdEncoding.DecodeString(value)
		user, password, _ := strings.Cut(string(decoded), ":")
		value = password
		if people.IsToken(user) { // as in https://TOKEN@host/
			value = user
		}
	} else if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	if !people.IsToken(value) {
		return ""
	}
	return value
}

// AppendKey adds text that is the same only for the same credentials. It adds nothing for none.
func (c *Credentials) AppendKey(key []byte) []byte {
	if c.Token != "" {
		return append(key, c.Token...)
	}
	key = append(key, c.sessions[0]...)
	return append(key, c.sessions[1]...)
}
