package gate

import (
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
)

// Claim is a `claim` option. Its value is filled in twice: Meet fills in the placeholders of the request,
// and Fill those of the user. What either puts in is never expanded again.
type Claim struct {
	Name   string
	pieces []piece
}

var (
	claimNamePattern = regexp.MustCompile(`^[A-Za-z0-9_.:/#@-]{1,200}$`)
	// claimPlaceholder takes names with spaces only for attributes, so other braces, as in JSON, stay text.
	claimPlaceholder = regexp.MustCompile(`\{(http\.auth\.user\.attr\.[^{}]+|[^{}\s"]+)\}`)
)

// AddClaims takes the values of the `claim` options, by name.
func (d *Directive) AddClaims(templates map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(templates)) {
		switch {
		case !claimNamePattern.MatchString(name):
			return option.Bad("claim "+name, "the name is not valid; use up to 200 letters, digits and any of _.:/#@-")
		case token.IsReserved(name):
			return option.Bad("claim "+name, "the name is that of one of our own claims; choose another")
		case templates[name] == "" || len(templates[name]) > MaxList:
			return option.Bad("claim "+name,
				"give a value of 1 to %d bytes, such as {%sattr.NAME}", MaxList, Placeholders)
		}
		pieces := split(templates[name], claimPlaceholder)
		pieces = slices.DeleteFunc(pieces, func(p piece) bool { return p.text == "" })
		d.Forwarding.Claims = append(d.Forwarding.Claims, Claim{Name: name, pieces: pieces})
	}
	return nil
}

// userName returns the NAME of {http.auth.user.NAME}, and whether p is such a placeholder.
func (p piece) userName() (string, bool) {
	name, isUsers := strings.CutPrefix(p.text, "{"+Placeholders)
	return strings.TrimSuffix(name, "}"), p.isPlaceholder && isUsers
}

func (p piece) isOfRequest() bool {
	_, isUsers := p.userName()
	return p.isPlaceholder && !isUsers
}

func (c Claim) needsRequest() bool { return slices.ContainsFunc(c.pieces, piece.isOfRequest) }

// RequestClaims are a directive's claims, with the placeholders of one request filled in.
type RequestClaims struct {
	// Key is the same only for the same values.
	Key    string
	claims []Claim
}

// claimsFor returns nil if no claim has a placeholder of the request.
func claimsFor(claims []Claim, p Paths, f Facts) *RequestClaims {
	if !slices.ContainsFunc(claims, Claim.needsRequest) {
		return nil
	}
	filled := new(RequestClaims)
	for _, claim := range claims {
		claim.pieces = slices.Clone(claim.pieces)
		for i, each := range claim.pieces {
			if each.isOfRequest() {
				value, _ := f.Expand(each.text, p.Sent.URL, p.Rewritten.URL)
				claim.pieces[i] = piece{text: value}
				filled.Key += strconv.Itoa(len(value)) + ":" + value
			}
		}
		filled.claims = append(filled.claims, claim)
	}
	return filled
}

// UserValue returns what {http.auth.user.NAME} stands for, as exact text or as a list.
// A list that is too long to forward does not fit.
type UserValue func(name string) (text string, list []string, fits bool)

// Fill returns the claim for one user. A list that stands alone is an array, except for an attribute with one value.
// Amid other text, its items are joined with commas. A value of more than MaxList bytes does not fit.
func (c Claim) Fill(valueOf UserValue) (claim token.Extra, fits bool) {
	claim.Name = c.Name
	for _, p := range c.pieces {
		name, isUsers := p.userName()
		if !isUsers {
			claim.Text += p.text
			continue
		}
		text, list, fits := valueOf(name)
		if !fits {
			return claim, false
		}
		claim.Text += text + strings.Join(list, header.Comma)
		isSingleAttribute := len(list) == 1 && strings.HasPrefix(name, "attr.")
		if len(c.pieces) == 1 && !isSingleAttribute {
			claim.List = list
		}
	}
	return claim, len(claim.Text) <= MaxList
}
