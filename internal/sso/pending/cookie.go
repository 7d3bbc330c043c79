package pending

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

const (
	// MaxLogins is how many unfinished logins a browser keeps per host. The oldest gives way.
	MaxLogins = 20

	// maxInline is the most sealed state that goes in the login cookie itself, which every request carries.
	maxInline = 360
	// partSize keeps a cookie under browsers' 4,096 bytes.
	partSize = 3800
	maxParts = 4
)

// State is what the last step of a login needs.
type State struct {
	// Link is the path, query and fragment to return to.
	Link string
	// ChosenOrg is the organization that the user asked to work in.
	ChosenOrg string
	StepUp    access.StepUp
}

// Cookies keeps the login cookies of one origin.
//
// A long link would make every request too large for the server, ten tabs at a
// time. It goes in further cookies whose Path is the login's own finishing
// address. Those cannot be __Host-, so the login cookie holds their digest.
type Cookies struct {
	Ring *keys.Ring
	// Prefix begins each login cookie's name.
	Prefix string
	// FinishPath followed by a login's ID is where that login ends.
	FinishPath string
	Secure     bool
}

// Save sets the cookies of a login, and drops the oldest logins to make room.
func (c Cookies) Save(w http.ResponseWriter, r *http.Request, loginID string, state State) {
	name := c.Prefix + loginID
	others := slices.DeleteFunc(c.all(r), func(cookie *http.Cookie) bool { return cookie.Name == name })
	excess := max(0, len(others)+1-MaxLogins)
	for _, cookie := range others[:excess] {
		c.clear(w, cookie)
	}

	plain := join(state.ChosenOrg, state.StepUp.MaxAge.String(), strings.Join(state.StepUp.Contexts, " "), state.Link)
	sealed := c.Ring.Seal("login "+loginID, plain)
	if len(sealed) <= maxInline {
		c.set(w, name, "0."+sealed, "/", Lifetime)
		return
	}
	parts := 0
	for part := range slices.Chunk([]byte(sealed), partSize) {
		c.set(w, c.partName(parts), string(part), c.FinishPath+loginID, Lifetime)
		parts++
	}
	c.set(w, name, strconv.Itoa(parts)+"."+record.Digest(sealed), "/", Lifetime)
}

// all returns the login cookies, oldest first, as browsers send them (RFC 6265 §5.4).
func (c Cookies) all(r *http.Request) []*http.Cookie {
	return slices.DeleteFunc(r.Cookies(), func(cookie *http.Cookie) bool {
		return !strings.HasPrefix(cookie.Name, c.Prefix)
	})
}

// Tabs returns a secret that all the logins under way in a browser have in common, or "" if there is only one.
// With it, tabs that finish at the same moment get one session between them.
func (c Cookies) Tabs(r *http.Request) string {
	if all := c.all(r); len(all) > 1 {
		return record.Digest(all[0].String())
	}
	return ""
}

// Load returns the state of a login, and false unless it began in this browser.
func (c Cookies) Load(r *http.Request, loginID string) (State, bool) {
	fields, ok := open(c.Ring, "login "+loginID, c.sealedState(r, loginID), 4)
	if !ok {
		return State{}, false
	}
	maxAge, err := time.ParseDuration(fields[1])
	state := State{
		ChosenOrg: fields[0],
		StepUp:    access.StepUp{MaxAge: maxAge, Contexts: strings.Fields(fields[2])},
		Link:      fields[3],
	}
	return state, err == nil
}

// sealedState returns what Save sealed, or "" if a cookie is missing or a part has been changed.
func (c Cookies) sealedState(r *http.Request, loginID string) string {
	cookie, err := r.Cookie(c.Prefix + loginID)
	if err != nil {
		return ""
	}
	parts, rest := splitValue(cookie.Value)
	if parts <= 0 {
		return rest
	}
	var sealed string
	for n := range parts {
		if part, err := r.Cookie(c.partName(n)); err == nil {
			sealed += part.Value
		}
	}
	if record.Digest(sealed) != rest {
		return ""
	}
	return sealed
}

// Clear removes the cookies of a login.
func (c Cookies) Clear(w http.ResponseWriter, r *http.Request, loginID string) {
	if cookie, err := r.Cookie(c.Prefix + loginID); err == nil {
		c.clear(w, cookie)
	}
}

// clear removes a login cookie and its parts.
func (c Cookies) clear(w http.ResponseWriter, cookie *http.Cookie) {
	c.set(w, cookie.Name, "", "/", -time.Second)
	loginID := strings.TrimPrefix(cookie.Name, c.Prefix)
	parts, _ := splitValue(cookie.Value)
	for n := range parts {
		c.set(w, c.partName(n), "", c.FinishPath+loginID, -time.Second)
	}
}

// splitValue reads a login cookie. With no parts, rest is the sealed state. With some, it is their digest.
func splitValue(value string) (parts int, rest string) {
	count, rest, _ := strings.Cut(value, ".")
	parts, _ = strconv.Atoi(count)
	return min(parts, maxParts), rest
}

func (c Cookies) partName(n int) string {
	name := "saml-link-" + strconv.Itoa(n)
	if c.Secure {
		return "__Secure-" + name
	}
	return name
}

// set removes the cookie if life is negative.
func (c Cookies) set(w http.ResponseWriter, name, value, path string, life time.Duration) {
	http.SetCookie(w, &http.Cookie{
		Name:     name,
		Value:    value,
		Path:     path,
		MaxAge:   int(life / time.Second),
		Secure:   c.Secure,
		HttpOnly: true,
		SameSite: http.SameSiteLaxMode,
	})
}
