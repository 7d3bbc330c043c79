// Package pass remembers verdicts that let someone through, with their headers encoded and their JWT signed.
package pass

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
)

// jwtMargin is the least life that a forwarded JWT has left, unless its session ends sooner.
const jwtMargin = time.Minute

// Pass is a verdict that is ready to forward. Only told ever changes.
type Pass struct {
	// Fields are the identity headers and the JWT.
	Fields     []gate.Field
	Forwarding gate.Forwarding
	// Private is whether the answer must be kept from shared caches.
	Private bool

	claims     token.Claims
	attributes []attribute
	// matches has the answer for each of the configuration's matchers.
	matches []bool

	lease   *caller.Lease
	until   time.Time
	require []access.Requirement
	// granted is a digest of the roles, groups and policies.
	granted [sha256.Size]byte

	log *zap.Logger
	// told holds the separators for which the log has heard of items that are left out.
	told sync.Map
}

// attribute has no values if they are too long to forward.
type attribute struct {
	name   string
	values []string
}

func (c *Cache) newPass(ask *Ask, found *caller.Found, v gate.Verdict) (*Pass, error) {
	d := v.Decision
	p := &Pass{Forwarding: v.Forwarding, Private: v.Private, lease: found.Lease, until: d.Until, require: v.Policy.Require, granted: digestOf(d), log: c.config.Log}
	f := &p.Forwarding
	p.claims = c.config.Issuer.Claims(f.Narrow(gate.IdentityOf(found.Caller, d)), cmp.Or(f.Audience, ask.Origin.String()), ask.At, d.Principal.Expires)
	if renew := time.Unix(p.claims.Expires, 0).Add(-jwtMargin); p.claims.Expires < d.Principal.Expires.Unix() && renew.Before(p.until) {
		p.until = renew
	}
	for name, values := range d.Principal.Profile.Attributes.ByName() {
		if _, _, fits := header.UTF8.List(values, "\n", gate.MaxList); !fits {
			p.attributes = append(p.attributes, attribute{name, nil})
		} else if len(values) > 0 {
			p.attributes = append(p.attributes, attribute{name, values})
		}
	}
	for _, require := range c.config.Matchers {
		_, unmet := d.Unmet(require)
		p.matches = append(p.matches, !unmet)
	}
	var leftOut []string
	if p.Fields, leftOut = f.Fields(&p.claims); len(leftOut) > 0 {
		p.tell(leftOut, header.Comma)
	}
	if f.JWTHeader == "" {
		return p, nil
	}
	signed, err := c.config.Issuer.Sign(p.claims)
	if f.JWTHeader == "Authorization" {
		signed = "Bearer " + signed
	}
	p.Fields = append(p.Fields, gate.Field{Name: f.JWTHeader, Value: signed})
	return p, err
}

func digestOf(d *access.Decision) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%q%q%q", d.Roles, d.Groups, d.Policies))
}

// Matches answers for the matcher at that place in the list that the Cache was given.
func (p *Pass) Matches(matcher int) bool { return p.matches[matcher] }

// Subject names the user across IdPs.
func (p *Pass) Subject() string { return p.claims.Subject }

// Placeholder returns the value of {http.auth.user.NAME}, encoded as in a header. It is not whole if it is a list that is too long.
// With a separator other than "", which joins lists, no single value can hold that either.
func (p *Pass) Placeholder(name, separator string) (value string, whole bool) {
	text, list := p.claims.Named(name)
	wanted, isAttribute := strings.CutPrefix(name, "attr.")
	switch i := slices.IndexFunc(p.attributes, func(a attribute) bool { return isAttribute && a.name == wanted }); {
	case name == "id":
		text = p.claims.User
	case name == "local":
		text = localPart(p.claims.User)
	case slices.Contains(p.claims.Overflow, name), i >= 0 && p.attributes[i].values == nil:
		return "", false
	case i >= 0:
		list = p.attributes[i].values
	}
	if list == nil && separator == "" {
		return p.Forwarding.Encoding.Value(text), true
	} else if list == nil {
		list = []string{text}
	}
	separator = cmp.Or(separator, header.Comma)
	value, leftOut, whole := p.Forwarding.Encoding.List(list, separator, gate.MaxList)
	if len(leftOut) > 0 {
		p.tell(leftOut, separator)
	}
	return value, whole
}

// localPart takes off an @domain, or else a DOMAIN\.
func localPart(user string) string {
	if at := strings.LastIndexByte(user, '@'); at >= 0 {
		return user[:at]
	}
	return user[strings.IndexByte(user, '\\')+1:]
}

func (p *Pass) tell(leftOut []string, separator string) {
	if _, again := p.told.LoadOrStore(separator, true); again {
		return
	}
	p.log.Warn("list items are left out, as they hold the separator or a control character; use another `separator`, `encoding percent` or the JWT",
		zap.String("subject", p.claims.Subject), zap.String("separator", separator), zap.Strings("items", leftOut[:min(len(leftOut), 20)]))
}

// What a pass takes beside its text, as measured by BenchmarkPassMemory.
const (
	passOverhead = 1070
	itemOverhead = 32
)

func (p *Pass) size() int {
	size := passOverhead + itemOverhead*len(p.claims.Groups) // their text is that of an attribute
	for _, f := range p.Fields {
		size += itemOverhead + len(f.Value)
	}
	for _, a := range p.attributes {
		size += itemOverhead + len(a.name)
		for _, value := range a.values {
			size += itemOverhead + len(value)
		}
	}
	return size
}
