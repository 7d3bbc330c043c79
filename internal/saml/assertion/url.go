package assertion

import (
	"strings"

	"github.com/caddysaml/caddy-saml/internal/saml/ascii"
)

var defaultPorts = map[string]string{"http": ":80", "https": ":443"}

// sameURL reports whether a and b differ at most in the case of their scheme and host, and in
// whether they state the default port (RFC 3986 §6.2.2.1, §6.2.3). The rest must match byte for byte.
func sameURL(a, b string) bool { return normalizeOrigin(a) == normalizeOrigin(b) }

// normalizeOrigin lowers the scheme and host of an HTTP or HTTPS URL, and drops its default port.
// It returns any other text, and a URL with a user name, as it is.
func normalizeOrigin(url string) string {
	scheme, rest, found := strings.Cut(url, "://")
	scheme = ascii.Lower(scheme)
	defaultPort := defaultPorts[scheme]
	if !found || defaultPort == "" {
		return url
	}
	end := strings.IndexAny(rest, "/?#")
	if end < 0 {
		end = len(rest)
	}
	authority := rest[:end]
	path := rest[end:]
	if strings.Contains(authority, "@") {
		return url
	}
	host := strings.TrimSuffix(authority, defaultPort)
	if hasPort(host) {
		host = authority
	}
	return scheme + "://" + ascii.Lower(host) + path
}

// hasPort reports whether authority has a colon outside the brackets of an IPv6 address.
func hasPort(authority string) bool {
	return strings.LastIndexByte(authority, ':') > strings.LastIndexByte(authority, ']')
}
