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

// split divides a template. Other braces, as in a password, are text.
func split(template string) (pieces []piece) {
	done := 0
	for _, at := range placeholderPattern.FindAllStringIndex(template, -1) {
		pieces = append(pieces, piece{text: template[done:at[0]]}, piece{template[at[0]:at[1]], true})
		done = at[1]
	}
	return append(pieces, piece{text: template[done:]})
}

// Header returns the header's value. expand gives that of one placeholder, encoded as e says.
func (b *Basic) Header(e header.Encoding, expand func(placeholder string) string) (string, error) {
	join := func(pieces []piece) (text string, whole bool) {
		for _, piece := range pieces {
			value := piece.text
			if piece.isPlaceholder {
				if value = expand(piece.text); value == "" {
					return piece.text, false
				}
			}
			text += value
		}
		return text, true
	}
	user, hasUser := join(b.user)
	password, hasPassword := join(b.password)
	if e != header.UTF8 {
		user = strings.ReplaceAll(user, ":", "%3A")
	}
	switch {
	case !hasUser:
		return "", refusal.New(refusal.Forbidden, "the user of `basic` needs %s, which is empty", user).Fix("Have the IdP send it, or change `basic`.")
	case !hasPassword:
		return "", refusal.New(refusal.Forbidden, "the password of `basic` needs %s, which is empty", password).Fix("Have the IdP send it, or change `basic`.")
	case strings.Contains(user, ":"): // RFC 7617 §2: the rest would be read as the password
		return "", refusal.New(refusal.Forbidden, "the user %.200q has a colon, which Basic cannot carry", user).Fix("Use `encoding percent`, or another value in `basic`.")
	}
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password)), nil
}
