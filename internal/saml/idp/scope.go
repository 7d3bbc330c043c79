package idp

import (
	"regexp"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/saml/ascii"
)

// extensions is what is read of an entity's or a role's Extensions.
type extensions struct {
	Scopes []struct {
		Text   string `xml:",chardata"`
		Regexp string `xml:"regexp,attr"`
	} `xml:"urn:mace:shibboleth:metadata:1.0 Scope"`
}

// Scope is a domain in which an IdP may assert scoped values (Subject Identifier Attributes §3.5.2).
type Scope struct {
	Text     string
	IsRegexp bool
	// pattern is nil for a broken expression, which then matches nothing.
	pattern *regexp.Regexp
}

func (s Scope) String() string { return s.Text }

func (s Scope) equal(other Scope) bool { return s.Text == other.Text && s.IsRegexp == other.IsRegexp }

// addScopes adds those in from to m.Scopes, and warns of a broken expression.
func (m *Metadata) addScopes(from extensions) {
	for _, each := range from.Scopes {
		s := Scope{Text: strings.TrimSpace(each.Text), IsRegexp: isTrue(each.Regexp)}
		if s.Text == "" || slices.ContainsFunc(m.Scopes, s.equal) {
			continue
		}
		if s.IsRegexp {
			_, err := regexp.Compile(s.Text) // alone, so that it cannot break out of the anchors
			if err == nil {
				s.pattern, err = regexp.Compile(`^(?:` + s.Text + `)$`)
			}
			if err != nil {
				m.warn("the scope %.200q is no regular expression that Go reads, so it allows nothing; "+
					"have it written more plainly", s.Text)
			}
		}
		m.Scopes = append(m.Scopes, s)
	}
}

// InScope reports whether the IdP may assert a value like user@scope. With no Scopes, it may assert any.
func (m *Metadata) InScope(value string) bool {
	if len(m.Scopes) == 0 {
		return true
	}
	_, scope, _ := strings.Cut(value, "@")
	lower := ascii.Lower(scope)
	return scope != "" && !strings.Contains(scope, "@") && slices.ContainsFunc(m.Scopes, func(s Scope) bool {
		if s.IsRegexp {
			return s.pattern != nil && (s.pattern.MatchString(scope) || s.pattern.MatchString(lower))
		}
		return ascii.Lower(s.Text) == lower
	})
}

func isTrue(text string) bool {
	text = strings.TrimSpace(text)
	return text == "1" || strings.EqualFold(text, "true")
}
