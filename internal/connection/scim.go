package connection

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/refusal/option"
)

// SCIM is what a connection makes of provisioning. It is zero for one without.
type SCIM struct {
	// Match is the SCIM attribute whose value is the user at login.
	Match string
	// Required lets only provisioned users in.
	Required bool
	Tokens   []SCIMToken
}

// IsOn reports whether the connection has a SCIM service.
func (s SCIM) IsOn() bool { return s.Match != "" }

// minSCIMToken is the least number of characters in a token.
const minSCIMToken = 32

// SCIMToken is the digest of a bearer token.
type SCIMToken [sha256.Size]byte

// NewSCIMToken checks a secret. Its error does not quote it.
func NewSCIMToken(secret string) (SCIMToken, error) {
	secret = strings.TrimSpace(secret)
	if len(secret) < minSCIMToken || strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return SCIMToken{}, fmt.Errorf("it must have %d characters or more, all ASCII and none a space; "+
			"make one with `openssl rand -hex 32`", minSCIMToken)
	}
	return sha256.Sum256([]byte(secret)), nil
}

// scimMatches gives the attribute (RFC 7643 §3.1, §4.1) for each choice of `match`.
var scimMatches = map[string]string{"userName": "userName", "email": "emails", "externalId": "externalId"}

func (b builder) setSCIM() error {
	spec := b.spec.SCIM
	if spec == nil {
		return nil
	}
	match, ok := scimMatches[cmp.Or(spec.Match, "userName")]
	if !ok {
		return option.Within("scim",
			option.Bad("match", "%q is not a choice; use userName, email or externalId", spec.Match))
	}
	if spec.Groups && !b.c.Rules.TakeProvided() {
		return option.Within("scim",
			option.Bad("groups", "nothing would read them; add `groups` or `map groups` to the connection"))
	}
	b.c.SCIM = SCIM{Match: match, Required: spec.RequireProvisioned, Tokens: spec.Tokens}
	return nil
}
