package pass

import (
	"cmp"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/header"
)

// Placeholders lists the names that {http.auth.user.NAME} takes: three of its own, and the claims.
// Attributes add theirs.
var Placeholders = []string{
	"id", "local", "authn_context",
	"sub", "user", "email", "name", "org", "account", "role", "roles", "groups", "policies",
	"overflow", "sid", "rescue", "view_as", "token", "iss", "aud", "iat", "exp",
}

// HasPlaceholder reports whether {http.auth.user.NAME} can have a value.
func HasPlaceholder(name string) bool {
	return slices.Contains(Placeholders, name) || strings.HasPrefix(name, "attr.")
}

// Extent says how much of a value is forwarded. A greater one is a greater loss.
type Extent int

// The extents. Partial is a list less the items that the encoding cannot carry, and TooLong one that is left out.
const (
	Whole Extent = iota
	Partial
	TooLong
)

// Placeholder returns the value of {http.auth.user.NAME}, encoded as in a header.
// separator joins a list, and is a comma if it is "". If it is given, not even a single value can hold it.
func (p *Pass) Placeholder(name, separator string) (string, Extent) {
	text, list, fits := p.lookUp(name)
	if !fits {
		return "", TooLong
	}
	if list == nil && separator == "" {
		return p.Forwarding.Encoding.Value(text), Whole
	}
	if list == nil {
		list = []string{text}
	}
	separator = cmp.Or(separator, header.Comma)
	value, leftOut, fits := p.Forwarding.Encoding.List(list, separator, gate.MaxList)
	switch {
	case !fits:
		return "", TooLong
	case len(leftOut) > 0:
		p.warnOnce(leftOut, separator)
		return value, Partial
	}
	return value, Whole
}

// lookUp returns what a placeholder stands for, which is a text or else a list.
// whole is false if it is too long to forward.
func (p *Pass) lookUp(name string) (text string, list []string, whole bool) {
	switch name {
	case "id":
		return p.claims.User, nil, true
	case "local":
		return localPart(p.claims.User), nil, true
	case "authn_context":
		return p.authnContext, nil, true
	case "overflow":
		return "", p.incomplete, true
	}
	if wanted, isAttribute := strings.CutPrefix(name, "attr."); isAttribute {
		for _, a := range p.attributes {
			if a.name == wanted {
				return "", a.values, a.values != nil
			}
		}
		return "", nil, true
	}
	text, list = p.claims.Named(name)
	return text, list, !slices.Contains(p.claims.Overflow, name)
}

// localPart takes off an @domain, or else a DOMAIN\.
func localPart(user string) string {
	if at := strings.LastIndexByte(user, '@'); at >= 0 {
		return user[:at]
	}
	return user[strings.IndexByte(user, '\\')+1:]
}
