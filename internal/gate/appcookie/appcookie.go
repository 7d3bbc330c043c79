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

// Binder makes and checks companions. It signs with the first key pair, and accepts all.
type Binder struct{ keys []*key }

// key keeps its HMACs, since making one costs more than using it, and each request needs one.
type key struct{ idle sync.Pool }

// NewBinder returns the Binder of a ring.
func NewBinder(ring *keys.Ring) *Binder {
	b := new(Binder)
	for pair := range ring.Pairs {
		secret := ring.Derive(pair, "app cookies v1")
		b.keys = append(b.keys, &key{idle: sync.Pool{New: func() any { return hmac.New(sha256.New, secret) }}})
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

	// IsBackground is true for a request that is not for a page, such as that for an image or a poll.
	IsBackground bool

	// foreign names the cookies that were withheld because they are another user's. The answer expires them.
	foreign []string
	// unclaimed names those that were withheld because nobody is signed in. Their owner may come back.
	unclaimed []string
}

func (j *Jar) guards(name string) bool {
	return slices.ContainsFunc(j.Patterns, func(pattern string) bool { return web.Match(pattern, name) })
}

func (k *key) mac(owner, name, value string) string {
	h := k.idle.Get().(hash.Hash)
	defer k.idle.Put(h)
	text := make([]byte, 0, len(owner)+len(name)+len(value)+sha256.Size)
	text = strconv.AppendQuote(text, owner)
	text = strconv.AppendQuote(text, name)
	text = strconv.AppendQuote(text, value)
	h.Reset()
	h.Write(text)
	return base64.RawURLEncoding.EncodeToString(h.Sum(text[:0])[:18])
}

func cutPair(pair string) (name, value string) {
	name, value, _ = strings.Cut(pair, "=")
	return strings.TrimSpace(name), strings.TrimSpace(value)
}

// Withhold takes out of a request's headers the app's cookies that are not the owner's, and notes them in j.
func (b *Binder) Withhold(h http.Header, j *Jar) {
	var kept []string
	for pair := range strings.SplitSeq(strings.Join(h["Cookie"], ";"), ";") {
		switch name, value := cutPair(pair); {
		case name == "" && value == "":
		case !j.guards(name) || b.isOwn(j, name, value):
			kept = append(kept, strings.TrimSpace(pair))
		case j.Owner != "":
			j.foreign = append(j.foreign, name)
		default: // nobody may yet turn out to be the same user, whose session had ended
			j.unclaimed = append(j.unclaimed, name)
		}
	}
	if len(kept) == 0 {
		delete(h, "Cookie")
		return
	}
	h["Cookie"] = []string{strings.Join(kept, "; ")}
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

// cutCompanion splits a companion's value. place is the encoded name, path and domain of its cookie.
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
func (j *Jar) Touches(h http.Header) bool { return len(h["Set-Cookie"])+len(j.foreign) > 0 }

// Bind adds to the answer for path a companion for each cookie that the app sets, and expires those that were withheld.
func (b *Binder) Bind(h http.Header, j *Jar, path string) {
	if j.IsBackground && len(j.unclaimed) > 0 {
		// The app saw no session and starts one, which must not replace the user's.
		h["Set-Cookie"] = slices.DeleteFunc(h["Set-Cookie"], func(line string) bool {
			name, _ := cutPair(line)
			return slices.Contains(j.unclaimed, name)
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
		mac := b.keys[0].mac(j.Owner, name, value)
		companion.Value = mac + "." + base64.RawURLEncoding.EncodeToString([]byte(place))
		companion.MaxAge = set.MaxAge
		companion.Expires = set.Expires
		companions = append(companions, companion.String())
	}
	// Of two lines for one cookie the later counts, so the app's own come after these.
	if lines := slices.Concat(j.expireForeign(path), h["Set-Cookie"], companions); len(lines) > 0 {
		h["Set-Cookie"] = lines
	}
}

func (j *Jar) companion(name string) *http.Cookie {
	return &http.Cookie{Name: name, Path: "/", Secure: j.Origin.Secure, HttpOnly: true, SameSite: http.SameSiteLaxMode}
}

// The limits keep an answer's headers small, whatever cookies a client sends.
const (
	maxForeign = 8
	maxDepth   = 3
)

// expireForeign returns the Set-Cookie lines that end other users' cookies.
// It leaves the companions: one may be that of a newer cookie at another path.
func (j *Jar) expireForeign(path string) (lines []string) {
	for _, name := range j.foreign[:min(len(j.foreign), maxForeign)] {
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
					places = append(places, http.Cookie{Name: name, Path: path[:end]})
					places = append(places, http.Cookie{Name: name, Path: path[:end+1]})
				}
			}
		}
		for _, place := range places {
			lines = j.appendExpiry(lines, &place)
		}
	}
	return lines
}

// appendExpiry makes c an expired cookie, and appends its Set-Cookie line if it has a valid one.
func (j *Jar) appendExpiry(lines []string, c *http.Cookie) []string {
	c.MaxAge = -1
	c.Secure = j.Origin.Secure
	if c.Valid() != nil {
		return lines
	}
	return append(lines, c.String())
}

// ExpireAll ends every cookie that has a companion, and the companions.
func (j *Jar) ExpireAll(h http.Header) {
	for _, companion := range j.Companions {
		name, _ := cutPair(companion)
		of := cookieOf(companion)
		h["Set-Cookie"] = j.appendExpiry(h["Set-Cookie"], &of)
		h["Set-Cookie"] = j.appendExpiry(h["Set-Cookie"], j.companion(name))
	}
}
