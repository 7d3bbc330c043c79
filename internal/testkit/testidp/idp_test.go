package testidp

import (
	"crypto/x509"
	"slices"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
)

func TestBothFormsOfMetadataAgree(t *testing.T) {
	plain := New("https://idp.example.com", "https://idp.example.com/sso?a=1&b=2")
	full := *plain
	full.SLOURL = "https://idp.example.com/slo"
	full.SLOResponseURL = "https://idp.example.com/done"
	full.PostOnly = true
	full.WantsSignedRequests = true
	full.ExtraKeys = []Key{ECDSAKey()}
	for _, p := range []*IdP{plain, &full} {
		got, err := idp.Parse(p.MetadataXML(), idp.Options{})
		if err != nil {
			t.Fatal(err)
		}
		want := p.Metadata()
		if got.EntityID != want.EntityID || got.SSO != want.SSO || got.SLO != want.SLO ||
			got.WantsSignedRequests != want.WantsSignedRequests ||
			!slices.EqualFunc(got.Certificates, want.Certificates, (*x509.Certificate).Equal) {
			t.Errorf("got  %+v\nwant %+v", got, want)
		}
	}
}
