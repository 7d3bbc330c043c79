package idp

import (
	"fmt"
	"slices"
	"time"
)

// expiryNotice is how long before its end a certificate is reported.
const expiryNotice = 30 * 24 * time.Hour

// Problems lists what an operator should look at, though logins may still work.
// The text of a problem stays the same for as long as it lasts.
func (m *Metadata) Problems(now time.Time) []string {
	problems := slices.Clone(m.Warnings)
	for _, cert := range m.Certificates {
		date := cert.NotAfter.UTC().Format(time.DateOnly)
		if now.After(cert.NotAfter) {
			problems = append(problems, fmt.Sprintf("the signing certificate %s expired on %s; "+
				"its key is still trusted, but renew it at the IdP", describe(cert), date))
		} else if cert.NotAfter.Sub(now) <= expiryNotice {
			problems = append(problems, fmt.Sprintf("the signing certificate %s expires on %s; "+
				"renew it at the IdP, and make sure the new one gets here", describe(cert), date))
		}
	}
	if err := m.checkValidUntil(now); err != nil {
		problems = append(problems, err.Error())
	}
	return problems
}

func (m *Metadata) checkValidUntil(now time.Time) error {
	if m.ValidUntil.IsZero() || now.Before(m.ValidUntil) {
		return nil
	}
	return fmt.Errorf("the metadata expired at %s (validUntil); "+
		"get a current document from the IdP, or correct this server's clock", m.ValidUntil.Format(time.RFC3339))
}

func (m *Metadata) warn(format string, args ...any) {
	m.Warnings = append(m.Warnings, fmt.Sprintf(format, args...))
}
