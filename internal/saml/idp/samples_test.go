package idp

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestSamples(t *testing.T) {
	dir := filepath.Join(testenv.Samples(t), "metadata")
	var index []struct {
		File, Note   string
		EntityIDs    []string  `json:"entity_ids"`
		Bindings     []string  `json:"sso_bindings"`
		Certificates int       `json:"signing_cert_count"`
		ValidUntil   time.Time `json:"valid_until"`
	}
	err := json.Unmarshal(must(os.ReadFile(filepath.Join(dir, "index.json"))), &index)
	if err != nil || len(index) == 0 {
		t.Fatalf("the index lists %d files: %v", len(index), err)
	}
	for _, want := range index {
		t.Run(want.File, func(t *testing.T) {
			data := must(os.ReadFile(filepath.Join(dir, want.File)))
			m, err := Parse(data, Options{})
			switch {
			case len(want.Bindings) == 0:
				testenv.ErrorHas(t, err, "no SSO endpoint")
				return
			case want.Certificates == 0:
				testenv.ErrorHas(t, err, "no signing key")
				return
			case err != nil:
				t.Fatal(err)
			}
			binding := POST
			if slices.Contains(want.Bindings, Redirect) {
				binding = Redirect
			}
			if m.EntityID != want.EntityIDs[0] || m.SSO.Binding != binding || len(m.Certificates) != want.Certificates ||
				!m.ValidUntil.Equal(want.ValidUntil) {
				t.Errorf("got %+v, want %+v", m, want)
			}
			if m.WantsSignedRequests != strings.Contains(want.Note, `WantAuthnRequestsSigned="true"`) {
				t.Errorf("got WantsSignedRequests %v", m.WantsSignedRequests)
			}
			if strings.Contains(want.Note, "signature verifies") {
				if signed := mustParse(t, string(data), ownSigner(t, data)); !signed.equal(m) {
					t.Errorf("the signed content is %+v", signed)
				}
			}
			if strings.Contains(want.Note, "signature does not verify") {
				_, err := Parse(data, ownSigner(t, data))
				testenv.ErrorHas(t, err, "does not verify")
			}
		})
	}
}

// ownSigner trusts the certificate in the document's own signature.
func ownSigner(t *testing.T, data []byte) Options {
	doc := etree.NewDocument()
	if err := doc.ReadFromBytes(data); err != nil {
		t.Fatal(err)
	}
	text := doc.Root().FindElement("Signature//X509Certificate").Text()
	return Options{Signers: must(textfile.Certificates([]byte(text))), AllowWeakCrypto: true}
}
