package assertion

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestCertificateThatGoRefuses(t *testing.T) {
	for _, key := range []testidp.Key{testidp.DefaultKey(), testidp.ECDSAKey()} {
		l := newLogin()
		l.useKey(key.WithOddCertificate())
		metadata, err := idp.Parse(l.idp.MetadataXML(), idp.Options{})
		testenv.Must(t, err)
		l.v.IdP = metadata
		l.accepted(t)
		for _, err := range deliverLogouts(l, sloURL, nil) {
			testenv.Must(t, err)
		}

		l.Signing.Key = testidp.OtherKey().WithOddCertificate()
		_, err = l.verify()
		wantRefusal(t, err, refusal.InvalidSignature, `a signature that names "CN=odd"`)
		testenv.Equal(t, "the metadata is worth refreshing", UnknownKey(err), true)
	}
}
