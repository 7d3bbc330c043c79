package connection

import (
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
	"github.com/caddysaml/caddy-saml/internal/web"
)

var (
	languagePattern = regexp.MustCompile(`^[A-Za-z]{2,8}(-[A-Za-z0-9]{1,8})*$`)
	contactTypes    = []string{"technical", "support", "administrative", "billing", "security", "other"}
)

func (b builder) setDescription() (err error) {
	if b.spec.SPMetadata != nil {
		b.c.description, err = b.spec.SPMetadata.describe()
	}
	return option.Within("sp_metadata", err)
}

// describe checks m, and returns it as our metadata is to have it.
func (m *SPMetadata) describe() (outbound.Description, error) {
	d := outbound.Description{SubjectID: m.SubjectID, Categories: m.EntityCategories, UI: m.UI}
	if !slices.Contains([]string{"", "subject-id", "pairwise-id", "any", "none"}, m.SubjectID) {
		return d, option.Bad("subject_id", "%q is not a choice; use subject-id, pairwise-id, any or none", m.SubjectID)
	}
	if len(m.RequestedAttributes) > 0 && len(m.UI) == 0 {
		return d, option.Bad("requested_attributes",
			"SAML needs the name of the service that asks; add a `ui en` block with display_name")
	}
	for _, category := range m.EntityCategories {
		if u, err := url.Parse(category); err != nil || !u.IsAbs() {
			return d, option.Bad("entity_categories", "%q is not a URI; write it as the federation gives it", category)
		}
	}
	for _, name := range m.RequestedAttributes {
		requested, err := requestedAttribute(name)
		if err != nil {
			return d, option.Within("requested_attributes", err)
		}
		d.Attributes = append(d.Attributes, requested)
	}
	for _, language := range slices.Sorted(maps.Keys(m.UI)) {
		if err := checkUI(m.UI[language], language); err != nil {
			return d, option.Within("ui "+language, err)
		}
	}
	for _, contact := range m.Contacts {
		contact.Email = strings.TrimPrefix(contact.Email, "mailto:")
		if err := checkContact(contact); err != nil {
			return d, option.Within("contact "+contact.Type, err)
		}
		d.Contacts = append(d.Contacts, contact)
	}
	return d, nil
}

// requestedAttribute takes an attribute's name, or the short name of a standard one.
func requestedAttribute(name string) (outbound.RequestedAttribute, error) {
	if standard := grant.StandardName(name); standard != "" {
		return outbound.RequestedAttribute{Name: standard, FriendlyName: name}, nil
	}
	if name == "" || strings.ContainsFunc(name, unicode.IsControl) {
		return outbound.RequestedAttribute{}, fmt.Errorf("%q is not the name of an attribute; remove it", name)
	}
	return outbound.RequestedAttribute{Name: name}, nil
}

func checkContact(contact outbound.Contact) error {
	if !slices.Contains(contactTypes, contact.Type) {
		return fmt.Errorf("%q is not a type; use one of: %s", contact.Type, strings.Join(contactTypes, ", "))
	}
	if !mailbox.IsAddress(contact.Email) {
		return fmt.Errorf("%q is not an e-mail address; write it like help@example.com", contact.Email)
	}
	return nil
}

func checkUI(ui outbound.UI, language string) error {
	hasLogo := ui.LogoURL != ""
	switch {
	case !languagePattern.MatchString(language):
		return fmt.Errorf("%q is not a language; write it like en or pt-BR", language)
	case strings.TrimSpace(ui.DisplayName) == "":
		return option.Bad("display_name", "it is missing; give the name of the service")
	case hasLogo != (ui.LogoWidth > 0) || hasLogo != (ui.LogoHeight > 0):
		return option.Bad("logo", "it needs a URL, and a width and a height above zero")
	case (ui.Organization == "") != (ui.OrganizationURL == ""):
		return option.Bad("organization", "it needs a name and a URL")
	}
	links := []struct{ option, address string }{
		{option: "information_url", address: ui.InformationURL},
		{option: "privacy_url", address: ui.PrivacyURL},
		{option: "logo", address: ui.LogoURL},
		{option: "organization", address: ui.OrganizationURL},
	}
	for _, link := range links {
		if link.address == "" {
			continue
		}
		if u, err := url.Parse(link.address); err != nil || !web.IsFullURL(u) {
			return option.Bad(link.option, "%q is not a full URL; write it like https://example.com/page", link.address)
		}
	}
	return nil
}
