// Package pass remembers verdicts that let someone through, with their headers encoded and their JWT signed.
package pass

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
)

// jwtMargin is the least life that a forwarded JWT has left, unless its session ends sooner.
const jwtMargin = time.Minute

// Pass is a verdict that is ready to forward. It is immutable, except for warned.
type Pass struct {
	// Fields are the identity headers and the JWT.
	Fields     []gate.Field
	Forwarding gate.Forwarding
	// Private is whether the answer must be kept from shared caches.
	Private bool

	// claims and attributes are what the placeholders give.
	claims     token.Claims
	attributes []attribute
	// authnContext is the class of the authentication, or "".
	authnContext string
	// incomplete is what X-Saml-Overflow says of the claims.
	incomplete []string
	// matches has the answer for each of the configuration's matchers.
	matches []bool

	// The pass is used again while lease holds, and before until, when the decision lapses or the JWT is to be renewed.
	lease *caller.Lease
	until time.Time
	// require and granted are for a request that stays open. granted is a digest of the roles, groups and policies.
	require []access.Requirement
	granted [sha256.Size]byte

	log *zap.Logger
	// warned holds each separator for which the log has been warned of items that are left out.
	warned sync.Map
}

// attribute has no values if they are too long to forward.
type attribute struct {
	name   string
	values []string
}

// newPass encodes the headers and signs the JWT of a verdict that has a decision.
func (c *Cache) newPass(request *Request, found *caller.Found, verdict gate.Verdict) (*Pass, error) {
	decision := verdict.Decision
	p := &Pass{
		Forwarding: verdict.Forwarding,
		Private:    verdict.Private,
		attributes: forwardable(decision.Principal.Profile.Attributes),
		lease:      found.Lease,
		until:      decision.Until,
		require:    verdict.Policy.Require,
		granted:    digestOf(decision),
		log:        c.config.Log,
	}
	for _, require := range c.config.Matchers {
		_, unmet := decision.Unmet(require)
		p.matches = append(p.matches, !unmet)
	}

	identity := p.Forwarding.Narrow(gate.IdentityOf(found.Caller, decision))
	audience := cmp.Or(p.Forwarding.Audience, request.Origin.String())
	loginEnd := decision.Principal.Expires
	p.claims = c.config.Issuer.Claims(identity, audience, request.At, loginEnd)
	renewal := time.Unix(p.claims.Expires, 0).Add(-jwtMargin)
	if p.claims.Expires < loginEnd.Unix() && renewal.Before(p.until) {
		p.until = renewal
	}

	p.authnContext = authnContextOf(&decision.Principal.Identity, verdict.Policy.StepUp.Contexts)
	extras := p.fillClaims()
	p.incomplete = p.Forwarding.Incomplete(&p.claims)
	fields, leftOut := p.Forwarding.Fields(&p.claims)
	p.Fields = fields
	p.warnOnce(leftOut, header.Comma)
	if p.Forwarding.JWTHeader == "" {
		return p, nil
	}
	signed, err := c.config.Issuer.Sign(gate.ForJWT(p.claims), extras...)
	if err != nil {
		return nil, err
	}
	if p.Forwarding.JWTHeader == "Authorization" {
		signed = "Bearer " + signed
	}
	p.Fields = append(p.Fields, gate.Field{Name: p.Forwarding.JWTHeader, Value: signed})
	return p, nil
}

// forwardable returns the attributes that have values, but drops the values that are too long for a header.
func forwardable(attributes grant.Attributes) []attribute {
	var kept []attribute
	for name, values := range attributes.ByName() {
		if _, _, fits := header.UTF8.List(values, "\n", gate.MaxList); !fits {
			kept = append(kept, attribute{name: name})
		} else if len(values) > 0 {
			kept = append(kept, attribute{name: name, values: values})
		}
	}
	return kept
}

// fillClaims returns the operator's claims, less those that are empty. It names those that are too long in
// the claim overflow, and lets go of the templates, which may hold text of the request.
func (p *Pass) fillClaims() []token.Extra {
	templates := p.Forwarding.Claims
	p.Forwarding.Claims = nil
	if p.Forwarding.JWTHeader == "" {
		return nil
	}
	var extras []token.Extra
	for _, template := range templates {
		extra, fits := template.Fill(p.lookUp)
		if !fits {
			p.claims.Overflow = append(p.claims.Overflow, extra.Name)
		} else if extra.Text != "" {
			extras = append(extras, extra)
		}
	}
	return extras
}

// authnContextOf returns the class of the login's latest authentication that is among wanted, or else of its latest.
func authnContextOf(login *people.Identity, wanted []string) string {
	if slices.Contains(wanted, login.AuthnContext) {
		return login.AuthnContext
	}
	for _, other := range login.OtherAuthn {
		if slices.Contains(wanted, other.Context) {
			return other.Context
		}
	}
	return login.AuthnContext
}

// digestOf is the same for two decisions with the same roles, groups and policies.
func digestOf(d *access.Decision) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%q%q%q", d.Roles, d.Groups, d.Policies))
}

// Matches answers for the matcher at that place in the list that the Cache was given.
func (p *Pass) Matches(matcher int) bool { return p.matches[matcher] }

// Subject names the user across IdPs.
func (p *Pass) Subject() string { return p.claims.Subject }

// warnOnce logs the items that were left out of a list, if there are any, the first time for each separator.
func (p *Pass) warnOnce(leftOut []string, separator string) {
	if len(leftOut) == 0 {
		return
	}
	if _, warned := p.warned.LoadOrStore(separator, true); warned {
		return
	}
	p.log.Warn("list items are left out, as they hold the separator or a control character; "+
		"use another `separator`, `encoding percent` or the JWT",
		zap.String("subject", p.claims.Subject),
		zap.String("separator", separator),
		zap.Strings("items", leftOut[:min(len(leftOut), 20)]))
}

// What a pass takes beside its text, as measured by BenchmarkPassMemory.
const (
	passOverhead = 1140
	itemOverhead = 32
)

// size estimates the bytes that p keeps in memory.
func (p *Pass) size() int {
	size := passOverhead + itemOverhead*len(p.claims.Groups) // their text is that of an attribute
	size += len(p.authnContext)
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
