package pass

import (
	"slices"
	"strings"
)

// Placeholders lists the names that {http.auth.user.NAME} takes, but for those of attributes: id, local, and the claims.
var Placeholders = []string{
	"id", "local", "sub", "user", "email", "name", "org", "account", "role", "roles", "groups", "policies",
	"overflow", "sid", "rescue", "view_as", "token", "iss", "aud", "iat", "exp",
}

// HasPlaceholder reports whether {http.auth.user.NAME} can have a value.
func HasPlaceholder(name string) bool {
	return slices.Contains(Placeholders, name) || strings.HasPrefix(name, "attr.")
}
