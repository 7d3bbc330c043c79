package gate

import (
	"cmp"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
)

const (
	// JWTHeader is the default name of the JWT's header.
	JWTHeader = "X-Saml-Jwt"
	// OverflowHeader names the lists that were left out, or that lost an item.
	OverflowHeader = "X-Saml-Overflow"
	// Placeholders begins the names of those that describe the user.
	Placeholders = "http.auth.user."
	// MaxList is the longest list that is forwarded, in encoded bytes.
	MaxList = 2048
)

// identityHeaders name the header of each claim that has one.
var identityHeaders = [...]struct{ name, claim string }{
	{"X-Subject", "sub"}, {"X-User", "user"}, {"X-Email", "email"}, {"X-Name", "name"},
	{"X-Org", "org"}, {"X-Account", "account"}, {"X-Role", "role"},
	{"X-Roles", "roles"}, {"X-Groups", "groups"}, {"X-Policies", "policies"}, {OverflowHeader, "overflow"},
}

// BuiltIn holds the headers that every directive keeps clients from sending.
var BuiltIn = func() header.Names {
	names := header.NewNames(JWTHeader)
	for _, h := range identityHeaders {
		names = names.With(h.name)
	}
	return names
}()

// Forwarding is what the app is told.
type Forwarding struct {
	Headers bool
	// JWTHeader is "" for no JWT. Audience is "" for the request's origin, and takes placeholders.
	JWTHeader, Audience string
	// Claims are further claims of the JWT.
	Claims []Claim
	// Groups, unless empty, are the patterns of the only groups to forward.
	Groups []string
	Extra  []Extra
	// Encoding is "" for that of the directive before.
	Encoding header.Encoding
}

// Extra is a `header` option, or `basic`.
type Extra struct {
	Name, Template string
	// Separator is "" for a comma.
	Separator string
	Basic     *Basic
}

// Field is a header and its value.
type Field struct{ Name, Value string }

// then lets the later directive decide, but keeps the further headers and claims of both.
func (f Forwarding) then(later Forwarding) Forwarding {
	kept := slices.DeleteFunc(slices.Clone(f.Extra), func(e Extra) bool { return later.Sets(e.Name) })
	later.Extra = append(kept, later.Extra...)
	later.Claims = slices.Clone(later.Claims)
	for _, claim := range f.Claims {
		if !slices.ContainsFunc(later.Claims, func(c Claim) bool { return c.Name == claim.Name }) {
			later.Claims = append(later.Claims, claim)
		}
	}
	later.Encoding = cmp.Or(later.Encoding, f.Encoding)
	return later
}

// Sets reports whether name is that of f's JWT or of one of its further headers.
func (f *Forwarding) Sets(name string) bool {
	return name == f.JWTHeader || slices.ContainsFunc(f.Extra, func(e Extra) bool { return e.Name == name })
}

// OwnHeaders lists the headers that d sets under names of the operator's choosing, and that no client has a use for.
func (d *Directive) OwnHeaders() (names []string) {
	if d.Forwarding.JWTHeader != "" {
		names = append(names, d.Forwarding.JWTHeader)
	}
	for _, extra := range d.Forwarding.Extra {
		names = append(names, extra.Name)
	}
	return slices.DeleteFunc(names, IsAlsoTheClients)
}

// IsAlsoTheClients reports whether a client needs a header even though the user is named in it somewhere.
func IsAlsoTheClients(name string) bool {
	return strings.EqualFold(name, "Authorization") || transportHeaders.Has(name)
}

// IdentityOf describes a decision, with its lists whole.
func IdentityOf(caller *access.Caller, d *access.Decision) token.Identity {
	who := d.Principal
	id := token.Identity{
		Subject:  who.Subject,
		User:     who.Profile.User,
		Email:    who.Profile.Email,
		Name:     who.Profile.Name,
		Org:      d.Org,
		Account:  d.Account,
		Role:     cmp.Or(d.Roles...),
		Roles:    d.Roles,
		Groups:   d.Groups,
		Policies: d.Policies,
		Session:  caller.Session.ID,
		Rescue:   who.Traits().ClaimsRescue,
	}
	if d.AsTester {
		id.ViewAs = grant.Tester
	}
	if caller.Token != nil {
		id.Session = caller.Token.ID
		id.Token = true
	}
	return id
}

// Narrow returns what is forwarded of id: the groups that fit the patterns, and no list that is too long.
func (f *Forwarding) Narrow(id token.Identity) token.Identity {
	if len(f.Groups) > 0 {
		isLeftOut := func(group string) bool { return !patterns(f.Groups).fit(group) }
		kept := slices.DeleteFunc(slices.Clone(id.Groups), isLeftOut)
		id.Groups = slices.Clone(kept) // a pass holds on to this, so it gets no spare room
	}
	limit := func(claim string, items *[]string) {
		if _, _, fits := f.Encoding.List(*items, header.Comma, MaxList); !fits {
			*items = nil
			id.Overflow = append(id.Overflow, claim)
		}
	}
	limit("groups", &id.Groups)
	limit("policies", &id.Policies)
	limit("roles", &id.Roles)
	return id
}

// ForJWT returns narrowed claims less the lists that are too long once every item counts.
// Narrow does not count the items that a header leaves out, but the JWT would carry them.
func ForJWT(claims token.Claims) token.Claims {
	limit := func(claim string, items *[]string) {
		if len(strings.Join(*items, header.Comma)) > MaxList {
			*items = nil
			claims.Overflow = append(slices.Clip(claims.Overflow), claim)
		}
	}
	limit("groups", &claims.Groups)
	limit("policies", &claims.Policies)
	limit("roles", &claims.Roles)
	return claims
}

// Incomplete names the lists that a header cannot be trusted to hold whole: those that Narrow has left out,
// and those with an item that the encoding cannot carry.
func (f *Forwarding) Incomplete(claims *token.Claims) []string {
	names := slices.Clone(claims.Overflow)
	for _, claim := range []string{"groups", "policies", "roles"} {
		_, list := claims.Named(claim)
		if _, leftOut, _ := f.Encoding.List(list, header.Comma, MaxList); len(leftOut) > 0 {
			names = append(names, claim)
		}
	}
	return names
}

// Fields returns the identity headers of claims that have been narrowed, less those that would be empty.
// leftOut lists the items that the encoding cannot carry.
func (f *Forwarding) Fields(claims *token.Claims) (fields []Field, leftOut []string) {
	if !f.Headers {
		return nil, nil
	}
	for _, h := range identityHeaders {
		text, list := claims.Named(h.claim)
		if h.name == OverflowHeader {
			list = f.Incomplete(claims)
		}
		value := f.Encoding.Value(text)
		if list != nil {
			var more []string
			value, more, _ = f.Encoding.List(list, header.Comma, MaxList)
			leftOut = append(leftOut, more...)
		}
		if value != "" {
			fields = append(fields, Field{Name: h.name, Value: value})
		}
	}
	return fields, leftOut
}
