package sso

import (
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
)

var (
	languagePattern = regexp.MustCompile(`^[A-Za-z]{2,8}(-[A-Za-z0-9]{1,8})*$`)
	contactTypes    = []string{"technical", "support", "administrative", "billing", "security", "other"}
)

// SetDescription takes the options of sp_metadata. attributes are the names of those to request.
func (c *Connection) SetDescription(d outbound.Description, attributes []string) error {
	switch {
	case !slices.Contains([]string{"", "subject-id", "pairwise-id", "any", "none"}, d.SubjectID):
		return option.Bad("subject_id", "%q is not a choice; use subject-id, pairwise-id, any or none", d.SubjectID)
	case len(attributes) > 0 && len(d.UI) == 0:
		return option.Bad("requested_attributes", "SAML needs the name of the service that asks; add a `ui en` block with display_name")
	}
	for _, category := range d.Categories {
		if u, err := url.Parse(category); err != nil || !u.IsAbs() {
			return option.Bad("entity_categories", "%q is not a URI; write it as the federation gives it", category)
		}
	}
	for _, name := range attributes {
		requested := outbound.RequestedAttribute{Name: name}
		if standard := grant.StandardName(name); standard != "" {
			requested = outbound.RequestedAttribute{Name: standard, FriendlyName: name}
		} else if name == "" || strings.ContainsFunc(name, unicode.IsControl) {
			return option.Bad("requested_attributes", "%q is not the name of an attribute; remove it", name)
		}
		d.Attributes = append(d.Attributes, requested)
	}
	for _, language := range slices.Sorted(maps.Keys(d.UI)) {
		if err := checkUI(d.UI[language], language); err != nil {
			return option.Within("ui "+language, err)
		}
	}
	for i := range d.Contacts {
		contact := &d.Contacts[i]
		contact.Email = strings.TrimPrefix(contact.Email, "mailto:")
		if !slices.Contains(contactTypes, contact.Type) {
			return option.Bad("contact "+contact.Type, "%q is not a type; use one of: %s", contact.Type, strings.Join(contactTypes, ", "))
		} else if !access.IsAddress(contact.Email) {
			return option.Bad("contact "+contact.Type, "%q is not an e-mail address; write it like help@example.com", contact.Email)
		}
	}
	c.description = d
	return nil
}

func checkUI(ui outbound.UI, language string) error {
	switch hasLogo := ui.LogoURL != ""; {
	case !languagePattern.MatchString(language):
		return fmt.Errorf("%q is not a language; write it like en or pt-BR", language)
	case strings.TrimSpace(ui.DisplayName) == "":
		return option.Bad("display_name", "it is missing; give the name of the service")
	case hasLogo != (ui.LogoWidth > 0) || hasLogo != (ui.LogoHeight > 0):
		return option.Bad("logo", "it needs a URL, and a width and a height above zero")
	case (ui.Organization == "") != (ui.OrganizationURL == ""):
		return option.Bad("organization", "it needs a name and a URL")
	}
	for _, link := range [][2]string{{"information_url", ui.InformationURL}, {"privacy_url", ui.PrivacyURL}, {"logo", ui.LogoURL}, {"organization", ui.OrganizationURL}} {
		if u, err := url.Parse(link[1]); link[1] != "" && (err != nil || !isFull(u)) {
			return option.Bad(link[0], "%q is not a full URL; write it like https://example.com/page", link[1])
		}
	}
	return nil
}
