package access

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestAWildcardFitsOnlySubdomains(t *testing.T) {
	for address, fits := range map[string]bool{
		"ada@cs.uk.example":              true,
		"ada@Lab.CS.UK.example":          true,
		"ada@uk.example":                 false,
		"ada@.uk.example":                false,
		"ada@*.uk.example":               false,
		"ada@notuk.example":              false,
		"ada@cs.uk.example.net":          false,
		"ada@cs.u\u212a.example":         false,
		"ada@other.test;cs.uk.example":   false,
		"ada@other.test cs.uk.example":   false,
		"ada@other.test,b@cs.uk.example": false,
		"cs.uk.example":                  false,
		"":                               false,
	} {
		testenv.Equal(t, address, DomainFits(mailbox.Domain(address), "*.UK.example"), fits)
	}
}
