package report

import (
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/review"
)

// Check is the result of `caddy saml check`.
type Check struct {
	OK            bool           `json:"ok"`
	Error         string         `json:"error,omitempty"`
	Connections   []Connection   `json:"connections"`
	Organizations []Organization `json:"organizations,omitempty"`
	Sites         []review.Site  `json:"sites,omitempty"`
	// Certificates are ours. There are none before the first start.
	Certificates []Certificate `json:"certificates,omitempty"`
	Warnings     []string      `json:"warnings,omitempty"`
}

// Connection is what to enter at one IdP, and what was found there.
type Connection struct {
	Name  string `json:"name"`
	OK    bool   `json:"ok"`
	Error string `json:"error,omitempty"`

	EntityID     string `json:"entity_id"`
	ACSURL       string `json:"acs_url"`
	SLOURL       string `json:"slo_url"`
	MetadataURL  string `json:"metadata_url"`
	RelayState   string `json:"relay_state"`
	NameIDFormat string `json:"name_id_format"`
	SCIMURL      string `json:"scim_url,omitempty"`
	SCIMMatch    string `json:"scim_match,omitempty"`
	Dormant      bool   `json:"dormant,omitempty"`

	// KnownIdPEntityID is that of the IdP that the connection's people came from.
	KnownIdPEntityID string `json:"known_idp_entity_id,omitempty"`

	IdPEntityID         string        `json:"idp_entity_id"`
	SSOURL              string        `json:"sso_url"`
	IdPSLOURL           string        `json:"idp_slo_url,omitempty"`
	SignedRequests      bool          `json:"signed_requests"`
	SigningCertificates int           `json:"signing_certificates"`
	Certificates        []Certificate `json:"certificates,omitempty"`
	Warnings            []string      `json:"warnings,omitempty"`
}

// Organization says who serves an organization. The ID "*" stands for all others.
type Organization struct {
	ID string `json:"id"`
	// Connections are those whose logins count, the one that gets new logins first.
	Connections []string `json:"connections"`
}

// Certificate describes a certificate.
type Certificate struct {
	Subject   string    `json:"subject"`
	Key       string    `json:"key"`
	NotBefore time.Time `json:"not_before"`
	NotAfter  time.Time `json:"not_after"`
	SHA256    string    `json:"sha256"`
}

// Describe returns the description of cert.
func Describe(cert *x509.Certificate) Certificate {
	key := cert.PublicKeyAlgorithm.String()
	switch public := cert.PublicKey.(type) {
	case *rsa.PublicKey:
		key = fmt.Sprintf("RSA %d", public.N.BitLen())
	case *ecdsa.PublicKey:
		key = "ECDSA " + public.Params().Name
	}
	return Certificate{
		Subject:   cert.Subject.CommonName,
		Key:       key,
		NotBefore: cert.NotBefore,
		NotAfter:  cert.NotAfter,
		SHA256:    fmt.Sprintf("%x", sha256.Sum256(cert.Raw)),
	}
}

func (c Certificate) String() string {
	return fmt.Sprintf("%s, %s to %s, SHA-256 %.16s…",
		c.Key, c.NotBefore.Format(time.DateOnly), c.NotAfter.Format(time.DateOnly), c.SHA256)
}

// Print writes c for a person.
func (c *Check) Print(w io.Writer) error {
	t := NewTable(w)
	for i, conn := range c.Connections {
		if i > 0 {
			t.Row()
		}
		conn.print(t)
	}
	if len(c.Organizations) > 0 {
		t.heading("Organizations")
	}
	for _, org := range c.Organizations {
		served := "no connection"
		if len(org.Connections) > 0 {
			served = strings.Join(org.Connections, ", ")
		}
		t.item(org.ID, "served by "+served)
	}
	t.heading("Our key")
	for _, cert := range c.Certificates {
		t.item("Certificate", cert.String())
	}
	if len(c.Certificates) == 0 {
		t.item("Certificate", "made at the first start, or by `caddy saml metadata`")
	}
	for _, site := range c.Sites {
		printSite(t, site)
	}
	printWarnings(t, c.Warnings)
	return t.Flush()
}

func (c Connection) print(t Table) {
	state := "ok"
	if !c.OK {
		state = "PROBLEM"
	} else if c.Dormant {
		state = "ok, dormant"
	}
	t.Row("Connection " + c.Name + ": " + state)
	t.item("Problem", c.Error)
	for _, warning := range c.Warnings {
		t.item("Warning", warning)
	}
	t.Row("Enter at the IdP")
	t.item("Entity ID (audience)", c.EntityID)
	t.item("ACS URL (reply URL)", c.ACSURL)
	t.item("Logout URL", c.SLOURL)
	t.item("Relay state", c.RelayState)
	t.item("NameID format", c.NameIDFormat)
	t.item("Or import", c.MetadataURL)
	if c.SCIMURL != "" {
		t.item("SCIM base URL", c.SCIMURL)
		t.item("SCIM "+c.SCIMMatch, "the value that is X-User at login")
	}
	if c.IdPEntityID == "" {
		return
	}
	t.Row("Found at the IdP")
	t.item("Entity ID", c.IdPEntityID)
	t.item("Sign-in URL", c.SSOURL)
	t.item("Logout URL", c.IdPSLOURL)
	if c.SignedRequests {
		t.item("Our requests", "signed")
	}
	for _, cert := range c.Certificates {
		t.item("Signing certificate", cert.String())
	}
}

func printWarnings(t Table, warnings []string) {
	if len(warnings) > 0 {
		t.heading("Warnings")
	}
	for _, warning := range warnings {
		t.Row("", warning)
	}
}
