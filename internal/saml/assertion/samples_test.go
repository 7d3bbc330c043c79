package assertion

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func readFile(t *testing.T, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestSamples(t *testing.T) {
	cases, err := filepath.Glob(filepath.Join(testenv.Samples(t), "responses", "*", "case.json"))
	if err != nil || len(cases) == 0 {
		t.Fatalf("no samples: %v", err)
	}
	for _, path := range cases {
		dir := filepath.Dir(path)
		t.Run(filepath.Base(dir), func(t *testing.T) {
			var want struct {
				At           time.Time
				EntityID     string    `json:"sp_entity_id"`
				ACSURL       string    `json:"acs_url"`
				InResponseTo string    `json:"in_response_to"`
				NameID       string    `json:"name_id"`
				Format       string    `json:"name_id_format"`
				SessionEnd   time.Time `json:"session_not_on_or_after"`
				Attributes   map[string][]string
			}
			if err := json.Unmarshal(readFile(t, path), &want); err != nil {
				t.Fatal(err)
			}
			metadata, err := idp.Parse(readFile(t, dir, "idp-metadata.xml"), idp.Options{})
			if err != nil {
				t.Fatal(err)
			}
			v := &Verifier{
				EntityID:        want.EntityID,
				ACSURL:          want.ACSURL,
				IdP:             metadata,
				ClockSkew:       skew,
				AllowWeakCrypto: true,
			}

			xml := readFile(t, dir, "response.xml")
			a, err := v.Verify(xml, want.At)
			if err != nil {
				t.Fatal(err)
			}
			attributes := map[string][]string{}
			for _, attribute := range a.Attributes {
				attributes[attribute.Name] = append(attributes[attribute.Name], attribute.Values...)
			}
			if a.NameID.Value != want.NameID || a.NameID.Format != want.Format || a.InResponseTo != want.InResponseTo ||
				!a.SessionNotOnOrAfter.Equal(want.SessionEnd) || !reflect.DeepEqual(attributes, want.Attributes) {
				t.Errorf("got  %+v\nwant %+v", a, want)
			}

			root := testidp.Parse(xml)
			if _, err := v.Verify(testidp.Bytes(root), want.At); err != nil {
				t.Fatalf("written again: %v", err)
			}
			setText(".//Subject/NameID", "x"+want.NameID)(root)
			_, err = v.Verify(testidp.Bytes(root), want.At)
			wantRefusal(t, err, refusal.InvalidSignature, "")
		})
	}
}
