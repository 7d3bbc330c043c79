package gate

import (
	"encoding/base64"
	"regexp"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Basic is the user and password of an Authorization header.
type Basic struct{ user, password []piece }

// piece is a placeholder, with its braces, or else text that is never expanded.
type piece struct {
	text          string
	isPlaceholder bool
}

var placeholderPattern = regexp.MustCompile(`\{(http|env|file)\.[^{}]+\}`)

// split divides a template at the placeholders that fit the pattern. Other braces, as in a password, are text.
func split(template string, placeholder *regexp.Regexp) (pieces []piece) {
	done := 0
	for _, at := range placeholder.FindAllStringIndex(template, -1) {
		start, end := at[0], at[1]
		pieces = append(pieces, piece{text: template[done:start]})
		pieces = append(pieces, piece{text: template[start:end], isPlaceholder: true})
		done = end
	}
	return append(pieces, piece{text: template[done:]})
}

// Header returns the header's value. expand gives that of one placeholder, encoded as e says.
func (b *Basic) Header(e header.Encoding, expand func(placeholder string) string) (string, error) {
	user, err := join("user", b.user, expand)
	if err != nil {
		return "", err
	}
	password, err := join("password", b.password, expand)
	if err != nil {
		return "", err
	}
	if e != header.UTF8 {
		user = strings.ReplaceAll(user, ":", "%3A")
	}
	if strings.Contains(user, ":") { // RFC 7617 §2: the rest would be read as the password
		return "", refusal.New(refusal.Forbidden, "the user %.200q has a colon, which Basic cannot carry", user).
			Fix("Use `encoding percent`, or another value in `basic`.")
	}
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password)), nil
}

// join fills in the user or the password, as part says. It refuses if one of its placeholders is empty.
func join(part string, pieces []piece, expand func(placeholder string) string) (string, error) {
	text := ""
	for _, p := range pieces {
		if !p.isPlaceholder {
			text += p.text
			continue
		}
		value := expand(p.text)
		if value == "" {
			return "", refusal.New(refusal.Forbidden, "the %s of `basic` needs %s, which is empty", part, p.text).
				Fix("Have the IdP send it, or change `basic`.")
		}
		text += value
	}
	return text, nil
}
