// Package mailbox reads e-mail addresses, as far as access depends on them.
package mailbox

import (
	"regexp"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/saml/ascii"
)

// Domain returns the domain of an address in lower case, or "" for what is not one plain address.
func Domain(address string) string {
	local, domain, _ := strings.Cut(ascii.Lower(address), "@")
	if local == "" || strings.ContainsAny(local, " \t\r\n,;<>") || strings.Contains(domain, "@") {
		return ""
	}
	return domain
}

// IsAddress reports whether text has the shape of one e-mail address.
func IsAddress(text string) bool {
	domain := Domain(text)
	return domain != "" && !strings.ContainsAny(domain, " \t\r\n,;<>/")
}

var domainPattern = regexp.MustCompile(`^[^\s@*,/.]+(\.[^\s@*,/.]+)*$`)

// IsDomain reports whether text has the shape of one e-mail domain.
func IsDomain(text string) bool { return domainPattern.MatchString(text) }

// IsBelow reports whether domain is a subdomain of parent, at any depth. Only ASCII letters may differ in case.
func IsBelow(domain, parent string) bool {
	isPlain := IsDomain(domain) && !strings.ContainsAny(domain, ";<>")
	return isPlain && strings.HasSuffix(ascii.Lower(domain), "."+ascii.Lower(parent))
}
