package people

import (
	"strconv"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/saml/ascii"
)

// Subject names a user across IdPs.
func Subject(connection, user string) string { return connection + "|" + user }

// ConnectionOf undoes Subject. Connection names hold no bar.
func ConnectionOf(subject string) string {
	connection, _, _ := strings.Cut(subject, "|")
	return connection
}

// UserOf returns the other half of a subject.
func UserOf(subject string) string {
	_, user, _ := strings.Cut(subject, "|")
	return user
}

// AnyCase is the same for all spellings that differ only in case. It is for what denies.
func AnyCase(text string) string { return strings.ToLower(strings.ToUpper(text)) }

// anySpelling is AnyCase for the user of a subject.
func anySpelling(subject string) string {
	return Subject(ConnectionOf(subject), AnyCase(UserOf(subject)))
}

// FoldEmail is the form in which addresses are compared.
func FoldEmail(address string) string { return ascii.Lower(address) }

// caddyfileWord quotes an entity ID that a Caddyfile would not read as one word.
func caddyfileWord(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r == '"' || r == '`' }) || strings.HasPrefix(text, "#") {
		return strconv.Quote(text)
	}
	return text
}
