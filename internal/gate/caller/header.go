package caller

import (
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people"
)

// TokenHeader carries a token of ours for a client that needs Authorization for the app.
const TokenHeader = "X-Saml-Token"

// readTokenHeader sets c.Token, in place of any from Authorization, unless the header is absent or empty.
// With remove, it takes the header out of h.
func (c *Credentials) readTokenHeader(h http.Header, remove bool) {
	values := h[TokenHeader]
	if remove {
		delete(h, TokenHeader)
	}
	switch token := strings.Join(values, ","); {
	case people.IsToken(token):
		c.Token = token
	case token != "":
		// The bare prefix is no one's token. The text itself could be a cookie's value, under which a caller is cached.
		c.Token = people.TokenPrefix
	}
}
