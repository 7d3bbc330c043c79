package rights

import (
	"slices"
	"strings"
	"time"
	"unicode/utf8"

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

// AnyCase is the same for all spellings that differ only in case. It is for what takes access away.
func AnyCase(text string) string {
	for i := range len(text) {
		if text[i] >= utf8.RuneSelf {
			return strings.ToLower(strings.ToUpper(text))
		}
	}
	return strings.ToLower(text)
}

// AccountID is the same for all spellings of a subject.
func AccountID(subject string) string {
	user := UserOf(subject)
	if folded := AnyCase(user); folded != user || user == "" {
		return Subject(ConnectionOf(subject), folded)
	}
	return subject
}

// FoldEmail is the form in which addresses are compared, for what gives access.
func FoldEmail(address string) string { return ascii.Lower(address) }

// union returns these, and then those that are not among them. It changes neither list.
func union[T comparable](these []T, those ...T) []T {
	these = slices.Clip(these)
	for _, e := range those {
		if !slices.Contains(these, e) {
			these = append(these, e)
		}
	}
	return these
}

// filter returns the items for which keeps is true, or nil. It does not change the list.
func filter[T any](items []T, keeps func(T) bool) []T {
	var kept []T
	for _, item := range items {
		if keeps(item) {
			kept = append(kept, item)
		}
	}
	return kept
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
