package idp

import (
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
)

// Manual describes an IdP that publishes no metadata. Both endpoints use the
// Redirect binding, and sloURL may be empty.
func Manual(entityID, ssoURL, sloURL string, certs []*x509.Certificate) (*Metadata, error) {
	m := &Metadata{
		EntityID: strings.TrimSpace(entityID),
		SSO:      Endpoint{Binding: Redirect, URL: ssoURL, ResponseURL: ssoURL},
	}
	if m.EntityID == "" {
		return nil, errors.New("`entity_id` is missing; set it to the IdP's issuer")
	}
	if err := checkEndpoint(ssoURL); err != nil {
		return nil, fmt.Errorf("`sso_url` %w; set it to the IdP's sign-in URL", err)
	}
	if sloURL != "" {
		if err := checkEndpoint(sloURL); err != nil {
			return nil, fmt.Errorf("`slo_url` %w; set it to the IdP's single logout URL, or leave it out", err)
		}
		m.SLO = Endpoint{Binding: Redirect, URL: sloURL, ResponseURL: sloURL}
	}
	if len(certs) == 0 {
		return nil, errors.New("`certificate` is missing; set it to the file with the IdP's signing certificate")
	}
	for _, cert := range certs {
		if err := checkKeyType(cert); err != nil {
			return nil, err
		}
		m.trust(cert)
	}
	return m, nil
}
