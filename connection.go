package caddysaml

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/crewjam/saml"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/secret"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
	"github.com/caddysaml/caddy-saml/internal/saml/person"
	"github.com/caddysaml/caddy-saml/internal/sso"
)

var (
	namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

	nameIDFormats = map[string]saml.NameIDFormat{
		"persistent":  saml.PersistentNameIDFormat,
		"email":       saml.EmailAddressNameIDFormat,
		"unspecified": saml.UnspecifiedNameIDFormat,
	}
)

// formatURN expands the short name of a NameID format.
func formatURN(name string) string { return cmp.Or(string(nameIDFormats[name]), name) }

func (config *Connection) build(s *sso.Setup, name string, orgs []string, isEnterprise bool) (*sso.Connection, error) {
	if !namePattern.MatchString(name) || name == people.RescueConnection {
		return nil, fmt.Errorf("choose another name: up to 64 letters, digits, dots, dashes and underscores, and not %q", people.RescueConnection)
	}
	base := s.Hub.String() + s.Prefix + "/" + name
	c := &sso.Connection{
		Connection: &access.Connection{Name: name, DisplayName: cmp.Or(config.DisplayName, name), Lowercase: config.LowercaseUser},
		EntityID:   cmp.Or(config.EntityID, base+"/metadata"),
		ACSURL:     cmp.Or(config.ACSURL, base+"/acs"),
		SLOURL:     cmp.Or(config.SLOURL, base+"/slo"),
		Home:       s.Hub,
		ClockSkew:  3 * time.Minute,
		Person: person.Rules{
			Format: formatURN(config.NameIDFormat), SubjectAttribute: config.SubjectAttribute,
			EmailAttribute: config.EmailAttribute, NameAttribute: config.NameAttribute,
		},
		AcceptFormat:      formatURN(config.AcceptNameIDFormat),
		AcceptIdP:         orZero(config.AcceptIdP).EntityID,
		SamePeople:        orZero(config.AcceptIdP).People == "same_people",
		IdPInitiated:      cmp.Or(config.IdPInitiated, "accept"),
		SignRequests:      config.SignRequests,
		IgnoreIdPExpiry:   config.IgnoreIdPExpiry,
		RequireEncryption: config.RequireEncryption,
		AllowWeakCrypto:   config.AllowWeakCrypto,
		NewSource:         config.newSource,
	}
	if config.LowercaseUser {
		c.Person.Fold = people.Lower
	}
	if given := config.AcceptNameQualifiers; len(given) > 0 {
		c.AcceptQualifiers = &assertion.Qualifiers{IdP: given[0], SP: strings.Join(given[1:], "")}
	}
	if config.ClockSkew != nil {
		c.ClockSkew = time.Duration(*config.ClockSkew)
	}
	if err := cmp.Or(
		config.checkIdP(), config.checkChoices(c),
		option.Within("organizations", c.Rules.SetReach(orgs)), c.SetAddresses(config.EmailDomains, config.Owners), config.setMaps(&c.Rules),
		option.Within("scim", config.SCIM.apply(c)), s.Adopt(c, "acs", config.ACSURL), s.Adopt(c, "slo", config.SLOURL),
		option.Within("sp_metadata", config.SPMetadata.apply(c)),
	); err != nil {
		return nil, err
	}
	landing := "/"
	if isEnterprise {
		landing = s.Prefix + "/"
	}
	var ok bool
	if c.Landing, ok = s.Origins.ParseLink(cmp.Or(config.DefaultRelayState, landing), c.Home); !ok {
		return nil, option.Bad("default_relay_state", "%q must be a path, or a URL on `url` or one of the `origins`", config.DefaultRelayState)
	}
	return c, nil
}

func (config *Connection) checkIdP() error {
	metadata, manual := config.IdPMetadata, config.IdP
	switch {
	case metadata != nil && manual != nil:
		return option.Bad("idp", "it contradicts idp_metadata; keep one")
	case manual == nil && orZero(metadata).Location == "":
		return errors.New("it names no IdP; add `idp_metadata URL` or an `idp` block")
	case manual != nil && (manual.EntityID == "" || manual.SSOURL == "" || len(manual.Certificates) == 0):
		return option.Bad("idp", "it needs entity_id, sso_url and certificate")
	case metadata != nil && !strings.Contains(metadata.Location, "{"):
		_, err := idp.NewSource(idp.SourceConfig{Location: metadata.Location})
		return option.Within("idp_metadata", err)
	}
	return nil
}

func (config *Connection) checkChoices(c *sso.Connection) error {
	accepted := c.AcceptFormat
	switch {
	case !slices.Contains([]string{"", "persistent", "email"}, config.NameIDFormat):
		return option.Bad("name_id_format", "%q is not a choice; use persistent or email", config.NameIDFormat)
	case accepted != "" && !strings.Contains(accepted, ":"):
		return option.Bad("accept_name_id_format", "%q is not a format; use persistent, email, unspecified or the URN from the log", accepted)
	case accepted != "" && config.NameIDFormat != "" && accepted != formatURN(config.NameIDFormat):
		return option.Bad("accept_name_id_format", "it contradicts name_id_format; give both the same format")
	case config.AcceptIdP != nil && (c.AcceptIdP == "" || !c.SamePeople && config.AcceptIdP.People != "new_people"):
		return option.Bad("accept_idp", "give the new IdP's entity ID, and then same_people or new_people")
	case len(config.AcceptNameQualifiers) > 2:
		return option.Bad("accept_name_qualifiers", "it takes a NameQualifier and perhaps an SPNameQualifier; copy them from the log")
	case !slices.Contains([]string{"", "accept", "restart", "refuse"}, config.IdPInitiated):
		return option.Bad("idp_initiated", "%q is not a choice; use accept, restart or refuse", config.IdPInitiated)
	case c.ClockSkew < 0 || c.ClockSkew > assertion.MaxClockSkew:
		return option.Bad("clock_skew", "it must be from 0s to %s; correct the clock instead", assertion.MaxClockSkew)
	}
	return nil
}

// newSource reads the files that describe the IdP, but not yet its metadata.
func (config *Connection) newSource(cache idp.Cache, log *zap.Logger) (*idp.Source, error) {
	if manual := config.IdP; manual != nil {
		certs, err := secret.Certificates(manual.Certificates...)
		if err != nil {
			return nil, option.Within("idp", option.Within("certificate", err))
		}
		metadata, err := idp.Manual(manual.EntityID, manual.SSOURL, manual.SLOURL, certs)
		if err != nil {
			return nil, option.Within("idp", err)
		}
		return idp.Fixed(metadata), nil
	}
	from := config.IdPMetadata
	options := idp.Options{EntityID: from.EntityID, AllowWeakCrypto: config.AllowWeakCrypto}
	location, err := secret.Expand(from.Location)
	if err == nil && from.Signer != "" {
		options.Signers, err = secret.Certificates(from.Signer)
		err = option.Within("signer", err)
	}
	if err != nil {
		return nil, option.Within("idp_metadata", err)
	}
	source, err := idp.NewSource(idp.SourceConfig{Location: location, Options: options, Cache: cache, Logger: log, Now: now})
	return source, option.Within("idp_metadata", err)
}

func (s *SCIM) apply(c *sso.Connection) error {
	if s == nil {
		return nil
	}
	return c.SetSCIM(s.Tokens, s.Match, s.RequireProvisioned, s.Groups)
}

func (m *SPMetadata) apply(c *sso.Connection) error {
	if m == nil {
		return nil
	}
	d := outbound.Description{SubjectID: m.SubjectID, Categories: m.EntityCategories, UI: map[string]outbound.UI{}}
	for language, ui := range m.UI {
		d.UI[language] = outbound.UI(*orZero(ui))
	}
	for _, contact := range m.Contacts {
		d.Contacts = append(d.Contacts, outbound.Contact(contact))
	}
	return c.SetDescription(d, m.RequestedAttributes)
}
