package access

import (
	"strings"

	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
)

// DomainFits reports whether domain meets one value of `require email_domain`.
// *.example.org stands for every subdomain, and not for example.org itself.
func DomainFits(domain, value string) bool {
	if parent, isWildcard := strings.CutPrefix(value, "*."); isWildcard {
		return mailbox.IsBelow(domain, parent)
	}
	return sameAddress(domain, value)
}
