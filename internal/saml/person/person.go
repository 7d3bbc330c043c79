// Package person finds who an assertion is about: a lasting identifier, an address and a name.
package person

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
)

// MaxText is the longest identifier, address or name, in bytes.
const MaxText = 1024

const claims = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/"

// The attribute names that IdPs use, in the order they are tried, in any case.
var (
	emailNames = []string{
		"email", "mail", "emailaddress", claims + "emailaddress",
		"urn:oid:0.9.2342.19200300.100.1.3", "urn:oid:1.2.840.113549.1.9.1", "User.email",
	}
	fullNames = []string{
		"displayName", "http://schemas.microsoft.com/identity/claims/displayname", "urn:oid:2.16.840.1.113730.3.1.241",
		"name", "cn", "urn:oid:2.5.4.3", "http://schemas.xmlsoap.org/claims/CommonName",
	}
	givenNames = []string{
		"givenName", "firstName", "first_name", claims + "givenname", "urn:oid:2.5.4.42", "User.FirstName",
	}
	surnames = []string{
		"surname", "sn", "lastName", "last_name", claims + "surname", "urn:oid:2.5.4.4", "User.LastName",
	}
)

// Rules are a connection's choices. Empty fields have their defaults.
type Rules struct {
	// Format is the URN of the NameID format that is demanded.
	Format                                          string
	SubjectAttribute, EmailAttribute, NameAttribute string
	// Lowercase makes one user of all spellings that differ only in case.
	Lowercase bool
}

// Spell returns the one spelling of a user. That decides what is granted, so Lowercase
// leaves alone a letter that is not the capital of its lower case: the Kelvin sign is no k.
func (r Rules) Spell(user string) string {
	if !r.Lowercase {
		return user
	}
	return strings.Map(func(letter rune) rune {
		if lower := unicode.ToLower(letter); unicode.ToUpper(lower) == letter {
			return lower
		}
		return letter
	}, user)
}

// Person is the subject of an assertion.
type Person struct {
	User, Name string
	Emails     []string
}

// Email returns the first address, or "".
func (p Person) Email() string { return cmp.Or(p.Emails...) }

// Attributes returns an assertion's attributes, merged.
func Attributes(a *assertion.Assertion) grant.Attributes {
	raw := make([]grant.Attribute, len(a.Attributes))
	for i, each := range a.Attributes {
		raw[i] = grant.Attribute{Name: each.Name, Friendly: each.FriendlyName, Values: each.Values}
	}
	return grant.Merge(raw)
}

// Format returns a NameID's format. An absent one is unspecified (SAML Core §2.2.2).
func Format(name assertion.NameID) string {
	return cmp.Or(strings.TrimSpace(name.Format), string(saml.UnspecifiedNameIDFormat))
}

// CheckScope refuses a login whose subject attribute has a value outside the IdP's scopes.
func (r Rules) CheckScope(a *assertion.Assertion) error {
	if r.SubjectAttribute == "" {
		return nil
	}
	var foreign grant.Attributes
	for _, each := range a.Attributes {
		foreign = append(foreign, grant.Attribute{
			Name:     strings.TrimSpace(each.Name),
			Friendly: strings.TrimSpace(each.FriendlyName),
			Values:   each.Foreign,
		})
	}
	if values := foreign.Get(r.SubjectAttribute); len(values) > 0 {
		return assertion.OutOfScope(values[0])
	}
	return nil
}

// Identify returns who an assertion is about. It refuses a subject that has no lasting identifier.
func (r Rules) Identify(name assertion.NameID, attributes grant.Attributes) (Person, error) {
	user, err := r.user(name, attributes)
	if err != nil {
		return Person{}, err
	}
	user = r.Spell(user)
	p := Person{User: user, Emails: r.emails(user, name, attributes), Name: r.name(attributes)}
	for _, text := range []string{p.User, p.Email(), p.Name, name.Value} {
		if len(text) > MaxText {
			return Person{}, refusal.New(refusal.TooLarge,
				"an identifier, address or name has %d bytes, and the limit is %d", len(text), MaxText).
				Fix("Check `subject_attribute`, `email_attribute` and `name_attribute`.")
		}
	}
	return p, nil
}

// user returns the lasting identifier: the subject attribute's one value, or else the NameID.
func (r Rules) user(name assertion.NameID, attributes grant.Attributes) (string, error) {
	format := Format(name)
	if r.Format != "" && format != r.Format {
		return "", refusal.New(refusal.UnstableNameID, "expected the NameID format %q, got %q", r.Format, format).
			Note(attributes.Describe()).
			Fix("Have the IdP send that format, or change `name_id_format`.")
	}
	if r.SubjectAttribute != "" {
		values := attributes.Get(r.SubjectAttribute)
		if len(values) != 1 {
			return "", refusal.New(refusal.UnstableNameID,
				"expected one value of the attribute %q, got %d; the attributes are %q",
				r.SubjectAttribute, len(values), attributes.Names()).
				Fix("Have the IdP send exactly one value, or change `subject_attribute`.")
		}
		return values[0], nil
	}
	user := strings.TrimSpace(name.Value)
	padding, _, _ := strings.Cut(name.Value, user)
	switch {
	case user == "":
		return "", refusal.New(refusal.UnstableNameID, "expected a NameID, got none or an empty one").
			Note(attributes.Describe())
	case format == string(saml.TransientNameIDFormat): // SAML Core §8.3.8
		return "", refusal.New(refusal.UnstableNameID, "expected a lasting NameID, got the format %q", format).
			Note(attributes.Describe())
	case r.Format == string(saml.EmailAddressNameIDFormat) && !mailbox.IsAddress(user):
		return "", refusal.New(refusal.UnstableNameID, "expected an e-mail address as the NameID, got %.200q", user).
			Fix("Have the IdP send the address, or change `name_id_format`.")
	case user != name.Value && (!strings.Contains(padding, "\n") || user != strings.Trim(name.Value, " \t\r\n")):
		// Indentation is not part of a name. Other padding may be, and "admin " must not become "admin".
		return "", refusal.New(refusal.UnstableNameID, "the NameID %.200q begins or ends with white space", name.Value).
			Fix("Remove the white space from the user's identifier at the IdP.")
	}
	return user, nil
}

// Missing returns a warning for each attribute that the connection names, and that did not arrive.
func (r Rules) Missing(attributes grant.Attributes) (warnings []string) {
	check := func(option, name string) {
		if name != "" && len(attributes.Get(name)) == 0 {
			warnings = append(warnings,
				fmt.Sprintf("%s %q did not arrive; the attributes are %.1000q", option, name, attributes.Names()))
		}
	}
	check("email_attribute", r.EmailAttribute)
	check("name_attribute", r.NameAttribute)
	return warnings
}

// emails returns the addresses in an attribute or, failing that, a NameID or user that is one.
func (r Rules) emails(user string, name assertion.NameID, attributes grant.Attributes) []string {
	if r.EmailAttribute != "" {
		return attributes.Get(r.EmailAttribute)
	}
	// An address can decide who enters, so every known Name outranks a FriendlyName.
	unlabelled := slices.Clone(attributes)
	for i := range unlabelled {
		unlabelled[i].Friendly = ""
	}
	for _, among := range []grant.Attributes{unlabelled, attributes} {
		if values := firstPresent(among, emailNames); len(values) > 0 {
			return values
		}
	}
	value := strings.TrimSpace(name.Value)
	if Format(name) == string(saml.EmailAddressNameIDFormat) && mailbox.IsAddress(value) {
		return []string{value}
	}
	if mailbox.IsAddress(user) {
		return []string{user}
	}
	return nil
}

func (r Rules) name(attributes grant.Attributes) string {
	if r.NameAttribute != "" {
		return cmp.Or(attributes.Get(r.NameAttribute)...)
	}
	return cmp.Or(
		cmp.Or(firstPresent(attributes, fullNames)...),
		strings.TrimSpace(cmp.Or(firstPresent(attributes, givenNames)...)+" "+
			cmp.Or(firstPresent(attributes, surnames)...)),
		cmp.Or(attributes.Get(claims+"name")...), // last, as Entra ID puts the sign-in name here
	)
}

// firstPresent returns the values of the first of names that has any, in any case.
func firstPresent(attributes grant.Attributes, names []string) []string {
	for _, name := range names {
		if values := attributes.GetFold(name); len(values) > 0 {
			return values
		}
	}
	return nil
}
