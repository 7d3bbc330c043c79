// Package appcookie lets an app's own session cookies reach it only for the user they were set for.
//
// Each such cookie gets a companion, which holds a MAC of its value and its owner. The app's
// cookie is left as it is, so its scripts can still read it. The companion also says how to expire it.
package appcookie

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"hash"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Binder signs with the first key pair, and accepts all.
type Binder struct{ keys []*key }

// key keeps its HMACs, since making one costs more than using it, and each request needs one.
type key struct{ idle sync.Pool }

// NewBinder returns the Binder of a ring.
func NewBinder(ring *keys.Ring) *Binder {
	b := new(Binder)
	for pair := range ring.Pairs {
		secret := ring.Derive(pair, "app cookies v1")
		b.keys = append(b.keys, &key{sync.Pool{New: func() any { return hmac.New(sha256.New, secret) }}})
	}
	return b
}

// Jar is the app's cookies in one request.
type Jar struct {
	Origin web.Origin
	// Prefix begins the names of the companions, and Companions are those that came, as name=value.
	Prefix     string
	Companions []string
	// Patterns name the app's cookies. Owner is "" for nobody.
	Patterns []string
	Owner    string

	// Passing is true for a request that is not for a page, such as that for an image or a poll.
	Passing bool

	// stale names the cookies that were withheld from a user, and resting those that were withheld from nobody.
	stale, resting []string
}

func (j *Jar) guards(name string) bool {
	return slices.ContainsFunc(j.Patterns, func(pattern string) bool { return web.Match(pattern, name) })
}

func (k *key) mac(owner, name, value string) string {
	h := k.idle.Get().(hash.Hash)
	defer k.idle.Put(h)
	text := make([]byte, 0, len(owner)+len(name)+len(value)+sha256.Size)
	text = strconv.AppendQuote(strconv.AppendQuote(strconv.AppendQuote(text, owner), name), value)
	h.Reset()
	h.Write(text)
	return base64.RawURLEncoding.EncodeToString(h.Sum(text[:0])[:18])
}

func cutPair(pair string) (name, value string) {
	name, value, _ = strings.Cut(pair, "=")
	return strings.TrimSpace(name), strings.TrimSpace(value)
}

// Withhold takes out of a request the app's cookies that are not the owner's.
func (b *Binder) Withhold(h http.Header, j *Jar) {
	var kept []string
	for pair := range strings.SplitSeq(strings.Join(h["Cookie"], ";"), ";") {
		switch name, value := cutPair(pair); {
		case name == "" && value == "":
		case !j.guards(name) || b.isOwn(j, name, value):
			kept = append(kept, strings.TrimSpace(pair))
		case j.Owner != "":
			j.stale = append(j.stale, name)
		default: // nobody may yet turn out to be the same user, whose session had ended
			j.resting = append(j.resting, name)
		}
	}
	if h["Cookie"] = []string{strings.Join(kept, "; ")}; len(kept) == 0 {
		delete(h, "Cookie")
	}
}

func (b *Binder) isOwn(j *Jar, name, value string) bool {
	for _, key := range b.keys {
		want := []byte(key.mac(j.Owner, name, value))
		for _, companion := range j.Companions {
			if got, _ := cutCompanion(companion); hmac.Equal([]byte(got), want) {
				return true
			}
		}
	}
	return false
}

func cutCompanion(companion string) (mac, place string) {
	_, value := cutPair(companion)
	mac, place, _ = strings.Cut(value, ".")
	return mac, place
}

// cookieOf returns the name, path and domain of a companion's cookie.
func cookieOf(companion string) (of http.Cookie) {
	_, place := cutCompanion(companion)
	plain, _ := base64.RawURLEncoding.DecodeString(place)
	if parts := strings.Split(string(plain), ";"); len(parts) == 3 {
		of = http.Cookie{Name: parts[0], Path: parts[1], Domain: parts[2]}
	}
	return of
}

// Touches reports whether Bind has anything to do to an answer. For most it has not.
func (j *Jar) Touches(h http.Header) bool { return len(h["Set-Cookie"])+len(j.stale) > 0 }

// Bind adds to the answer for path a companion for each cookie that the app sets, and expires those that were withheld.
func (b *Binder) Bind(h http.Header, j *Jar, path string) {
	if j.Passing && len(j.resting) > 0 { // the app saw no session and starts one, which must not replace the user's
		h["Set-Cookie"] = slices.DeleteFunc(h["Set-Cookie"], func(line string) bool {
			name, _ := cutPair(line)
			return slices.Contains(j.resting, name)
		})
	}
	var companions []string
	for _, line := range h["Set-Cookie"] {
		pair, attributes, _ := strings.Cut(line, ";")
		name, value := cutPair(pair)
		set, err := http.ParseSetCookie("x=;" + attributes) // browsers take values that Go does not
		if err != nil || !j.guards(name) {
			continue
		}
		if !strings.HasPrefix(set.Path, "/") { // RFC 6265 §5.1.4
			set.Path = cmp.Or(path[:max(0, strings.LastIndexByte(path, '/'))], "/")
		}
		place := name + ";" + set.Path + ";" + set.Domain
		companion := j.companion(j.Prefix + record.Digest(place)[:8])
		companion.Value = b.keys[0].mac(j.Owner, name, value) + "." + base64.RawURLEncoding.EncodeToString([]byte(place))
		companion.MaxAge, companion.Expires = set.MaxAge, set.Expires
		companions = append(companions, companion.String())
	}
	// Of two lines for one cookie the later counts, so the app's own come after these.
	if lines := slices.Concat(j.expireStale(path), h["Set-Cookie"], companions); len(lines) > 0 {
		h["Set-Cookie"] = lines
	}
}

func (j *Jar) companion(name string) *http.Cookie {
	return &http.Cookie{Name: name, Path: "/", Secure: j.Origin.Secure, HttpOnly: true, SameSite: http.SameSiteLaxMode}
}

// The limits keep an answer's headers small, whatever cookies a client sends.
const (
	maxStale = 8
	maxDepth = 3
)

// expireStale leaves the companions: one may be that of a newer cookie at another path.
func (j *Jar) expireStale(path string) (lines []string) {
	for _, name := range j.stale[:min(len(j.stale), maxStale)] {
		var places []http.Cookie
		for _, companion := range j.Companions {
			if of := cookieOf(companion); of.Name == name {
				places = append(places, of)
			}
		}
		if len(places) == 0 { // it is older than the option, so its path is a guess
			places = append(places, http.Cookie{Name: name, Path: "/"})
			for end := 1; end < len(path) && len(places) <= 2*maxDepth; end++ {
				if path[end] == '/' {
					places = append(places, http.Cookie{Name: name, Path: path[:end]}, http.Cookie{Name: name, Path: path[:end+1]})
				}
			}
		}
		for _, place := range places {
			lines = j.appendExpiry(lines, &place)
		}
	}
	return lines
}

func (j *Jar) appendExpiry(lines []string, c *http.Cookie) []string {
	if c.MaxAge, c.Secure = -1, j.Origin.Secure; c.Valid() != nil {
		return lines
	}
	return append(lines, c.String())
}

// ExpireAll ends every cookie that has a companion, and the companions.
func (j *Jar) ExpireAll(h http.Header) {
	for _, companion := range j.Companions {
		name, _ := cutPair(companion)
		of := cookieOf(companion)
		h["Set-Cookie"] = j.appendExpiry(j.appendExpiry(h["Set-Cookie"], &of), j.companion(name))
	}
}
