package connection

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/saml/ascii"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
	"github.com/caddysaml/caddy-saml/internal/saml/person"
	"github.com/caddysaml/caddy-saml/internal/web"
)

const defaultClockSkew = 3 * time.Minute

// Environment is what the connections of one configuration share.
type Environment struct {
	Layout web.Layout
	// IsReserved reports whether a path below the prefix is that of an endpoint that belongs to no connection.
	IsReserved func(path string) bool
	Sources    Sources
}

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// CheckName refuses a name that no connection may have.
func CheckName(name string) error {
	if namePattern.MatchString(name) && name != RescueName {
		return nil
	}
	return fmt.Errorf("choose another name: up to 64 letters, digits, dots, dashes and underscores, and not %q",
		RescueName)
}

// Build checks spec and fills in its defaults. It reads no file, fetches nothing, and leaves spec as it is.
// Its error names the option at fault. Clashes between connections are found by Snapshot.With.
func Build(spec Spec, env Environment) (*Connection, error) {
	if err := CheckName(spec.Name); err != nil {
		return nil, err
	}
	c := &Connection{
		Name:              spec.Name,
		DisplayName:       cmp.Or(spec.DisplayName, spec.Name),
		Rules:             grant.Rules{Maps: spec.Maps},
		IgnoreIdPExpiry:   spec.IgnoreIdPExpiry,
		RequireEncryption: spec.RequireEncryption,
		AllowWeakCrypto:   spec.AllowWeakCrypto,
		SingleLogout:      spec.SingleLogout == nil || *spec.SingleLogout,
		ForceAuthn:        spec.ForceAuthn,
		Sightings:         new(Sightings),
		signRequests:      spec.SignRequests,
	}
	b := builder{spec: &spec, env: env, c: c}
	steps := []func() error{
		b.setSource, b.setPerson, b.setAccepted, b.setChoices, b.setReach, b.setAddresses,
		b.setLoginParameters, b.setSCIM, b.setEndpoints, b.setDescription, b.setLanding,
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// builder is one run of Build. Each of its steps checks some options of spec, and sets their fields in c.
type builder struct {
	spec *Spec
	env  Environment
	c    *Connection
}

var requestBindings = map[string]string{"": "", "redirect": idp.Redirect, "post": idp.POST}

func (b builder) setSource() (err error) {
	binding, isKnown := requestBindings[b.spec.RequestBinding]
	if !isKnown {
		return option.Bad("request_binding", "%q is not a choice; use redirect or post", b.spec.RequestBinding)
	}
	b.c.requestBinding = binding
	b.c.Source, err = b.env.Sources.New(b.c, b.spec.IdP)
	return err
}

var nameIDFormats = map[string]saml.NameIDFormat{
	"persistent":  saml.PersistentNameIDFormat,
	"email":       saml.EmailAddressNameIDFormat,
	"unspecified": saml.UnspecifiedNameIDFormat,
}

// formatURN expands the short name of a NameID format. It leaves any other text as it is.
func formatURN(name string) string { return cmp.Or(string(nameIDFormats[name]), name) }

func (b builder) setPerson() error {
	format := b.spec.NameIDFormat
	if format != "" && format != "persistent" && format != "email" {
		return option.Bad("name_id_format", "%q is not a choice; use persistent or email", format)
	}
	b.c.Person = person.Rules{
		Format:           formatURN(format),
		SubjectAttribute: b.spec.SubjectAttribute,
		EmailAttribute:   b.spec.EmailAttribute,
		NameAttribute:    b.spec.NameAttribute,
		Lowercase:        b.spec.LowercaseUser,
	}
	return nil
}

// setAccepted follows setPerson.
func (b builder) setAccepted() error {
	format := formatURN(b.spec.AcceptNameIDFormat)
	if format != "" && !strings.Contains(format, ":") {
		return option.Bad("accept_name_id_format",
			"%q is not a format; use persistent, email, unspecified or the URN from the log", format)
	}
	if format != "" && b.c.Person.Format != "" && format != b.c.Person.Format {
		return option.Bad("accept_name_id_format", "it contradicts name_id_format; give both the same format")
	}
	b.c.Accept.Format = format

	if change := b.spec.AcceptIdP; change != nil {
		if change.EntityID == "" || change.People != "same_people" && change.People != "new_people" {
			return option.Bad("accept_idp", "give the new IdP's entity ID, and then same_people or new_people")
		}
		b.c.Accept.IdP = change.EntityID
		b.c.Accept.SamePeople = change.People == "same_people"
	}

	switch given := b.spec.AcceptNameQualifiers; len(given) {
	case 0:
	case 1:
		b.c.Accept.Qualifiers = &assertion.Qualifiers{IdP: given[0]}
	case 2:
		b.c.Accept.Qualifiers = &assertion.Qualifiers{IdP: given[0], SP: given[1]}
	default:
		return option.Bad("accept_name_qualifiers",
			"it takes a NameQualifier and perhaps an SPNameQualifier; copy them from the log")
	}
	return nil
}

// setChoices reads idp_initiated and clock_skew.
func (b builder) setChoices() error {
	b.c.IdPInitiated = cmp.Or(IdPInitiated(b.spec.IdPInitiated), AcceptUnsolicited)
	if !slices.Contains([]IdPInitiated{AcceptUnsolicited, RestartUnsolicited, RefuseUnsolicited}, b.c.IdPInitiated) {
		return option.Bad("idp_initiated", "%q is not a choice; use accept, restart or refuse", b.spec.IdPInitiated)
	}

	b.c.ClockSkew = defaultClockSkew
	if b.spec.ClockSkew != nil {
		b.c.ClockSkew = *b.spec.ClockSkew
	}
	if b.c.ClockSkew < 0 || b.c.ClockSkew > assertion.MaxClockSkew {
		return option.Bad("clock_skew", "it must be from 0s to %s; correct the clock instead", assertion.MaxClockSkew)
	}
	return nil
}

func (b builder) setLoginParameters() error {
	b.c.loginParameters = maps.Clone(b.spec.LoginParameters)
	return outbound.CheckParameters(b.c.loginParameters)
}

func (b builder) setReach() error {
	c := b.c
	if err := c.Rules.SetReach(b.spec.Organizations); err != nil {
		return option.Within("organizations", err)
	}
	c.own = c.Rules.Reach
	for _, e := range b.spec.Enterprises {
		if err := e.Check(); err != nil {
			return option.Within("enterprise", err)
		}
		c.Governs = append(c.Governs, e.Organizations...)
		c.Rules.Reach = c.Rules.Reach.With(e.Organizations)
		if e.Mode != Disabled {
			c.enterprise = c.enterprise.With(e.Organizations)
		}
		if e.Mode == Enforced {
			c.Enforces = append(c.Enforces, e.Organizations...)
		}
	}
	return nil
}

// Check names the option of e that is wrong, if one is.
func (e Enterprise) Check() error {
	if e.Mode != Enforced && e.Mode != Trial && e.Mode != Disabled {
		return option.Bad("mode", "%q is not a mode; use enforced, trial or disabled", e.Mode)
	}
	if len(e.Organizations) == 0 {
		return option.Bad("organizations", "it is required; list the enterprise's organizations")
	}
	return option.Within("organizations", grant.CheckID(e.Organizations...))
}

// setAddresses reads the options about e-mail addresses: email_domains and owners.
func (b builder) setAddresses() error {
	c := b.c
	for _, domain := range b.spec.EmailDomains {
		if !mailbox.IsDomain(domain) {
			return option.Bad("email_domains",
				"%q is not a domain; write it like example.com, and list each subdomain", domain)
		}
		if folded := ascii.Lower(domain); !slices.Contains(c.Domains, folded) {
			c.Domains = append(c.Domains, folded)
		}
	}
	for _, owner := range b.spec.Owners {
		if !mailbox.IsAddress(owner) || c.Foreign("", owner) != "" {
			return option.Bad("owners", "%q is not an address that this connection may assert; "+
				"correct it, or add its domain to email_domains", owner)
		}
		c.Owners = append(c.Owners, ascii.Lower(owner))
	}
	return nil
}

func (b builder) setEndpoints() error {
	base := b.env.Layout.URL(b.env.Layout.Hub, b.c.Name)
	b.c.EntityID = cmp.Or(b.spec.EntityID, base+"/metadata")
	b.c.ACSURL = cmp.Or(b.spec.ACSURL, base+"/acs")
	b.c.SLOURL = cmp.Or(b.spec.SLOURL, base+"/slo")
	b.c.Home = b.env.Layout.Hub
	if err := b.adopt("acs", b.spec.ACSURL); err != nil {
		return err
	}
	return b.adopt("slo", b.spec.SLOURL)
}

// adopt adds the address in acs_url or slo_url, unless it is "", to those where the connection is served.
// kind is "acs" or "slo". If an ACS is on one of our origins, that origin becomes the connection's Home.
func (b builder) adopt(kind, address string) error {
	if address == "" {
		return nil
	}
	u, err := url.Parse(address)
	if err != nil || !web.IsFullURL(u) || u.Fragment != "" {
		return option.Bad(kind+"_url", "%q is not a full URL; write it as it is registered at the IdP", address)
	}
	endpoint := AdoptedEndpoint{Origin: web.Of(u), Path: cmp.Or(u.Path, "/"), Kind: kind}
	if rest, ok := strings.CutPrefix(endpoint.Path, b.env.Layout.Prefix+"/"); ok && b.env.IsReserved(rest) {
		return option.Bad(kind+"_url", "%s is one of our own endpoints; change `path_prefix`", endpoint.Path)
	}
	if err := b.c.checkAdoption(endpoint, b.c); err != nil {
		return err
	}
	b.c.adopted = append(b.c.adopted, endpoint)
	if kind == "acs" && b.env.Layout.Origins.Has(endpoint.Origin) {
		b.c.Home = endpoint.Origin
	}
	return nil
}

// checkAdoption refuses an endpoint of c if other has adopted the same host and path.
func (c *Connection) checkAdoption(endpoint AdoptedEndpoint, other *Connection) error {
	for _, taken := range other.adopted {
		if taken.Path != endpoint.Path || taken.Origin.Host != endpoint.Origin.Host {
			continue
		}
		address := c.ACSURL
		if endpoint.Kind == "slo" {
			address = c.SLOURL
		}
		return option.Bad(endpoint.Kind+"_url", "connection %q uses %s too; each needs its own", other.Name, address)
	}
	return nil
}

// setLanding follows setEndpoints. By default, an enterprise's people land on the page that lists its organizations.
func (b builder) setLanding() error {
	landing := "/"
	if len(b.spec.Enterprises) > 0 {
		landing = b.env.Layout.Prefix + "/"
	}
	link, ok := b.env.Layout.Origins.ParseLink(cmp.Or(b.spec.DefaultRelayState, landing), b.c.Home)
	if !ok {
		return option.Bad("default_relay_state",
			"%q must be a path, or a URL on `url` or one of the `origins`", b.spec.DefaultRelayState)
	}
	b.c.Landing = link
	return nil
}
