package connection_test

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
	"github.com/caddysaml/caddy-saml/internal/testkit/testconn"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestDefaults(t *testing.T) {
	c := testconn.Build(t, connection.Spec{Name: "corp"})
	testenv.Equal(t, "display name", c.DisplayName, "corp")
	testenv.Equal(t, "entity ID", c.EntityID, "https://app.test/saml/corp/metadata")
	testenv.Equal(t, "ACS", c.ACSURL, "https://app.test/saml/corp/acs")
	testenv.Equal(t, "single logout", c.SLOURL, "https://app.test/saml/corp/slo")
	testenv.Equal(t, "landing", c.Landing.String(), "https://app.test/")
	testenv.Equal(t, "idp_initiated", c.IdPInitiated, connection.AcceptUnsolicited)
	testenv.Equal(t, "clock skew", c.ClockSkew, 3*time.Minute)
	_, err := c.Metadata(t.Context())
	testenv.Equal(t, "metadata without an IdP", refusal.CodeOf(err), refusal.IdPUnavailable)
}

func TestBuildNamesTheOptionAtFault(t *testing.T) {
	const taken = "https://app.test/login"
	for want, spec := range map[string]connection.Spec{
		"idp_metadata: it is not a URL":         {IdP: connection.IdP{MetadataURL: "idp.xml"}},
		"organizations: * contradicts a list":   {Organizations: []string{"*", "a"}},
		`enterprise: mode: "" is not a mode`:    {Enterprises: []connection.Enterprise{{Organizations: []string{"a"}}}},
		"acs_url: /saml/logout is one of our":   {ACSURL: "https://app.test/saml/logout"},
		`slo_url: connection "corp" uses https`: {ACSURL: taken, SLOURL: taken},
		"scim: groups: nothing would read them": {SCIM: &connection.SCIMSpec{Groups: true}},
	} {
		spec.Name = "corp"
		_, err := connection.Build(spec, testconn.Environment())
		testenv.ErrorHas(t, err, want)
	}
	_, err := connection.Build(connection.Spec{Name: connection.RescueName}, testconn.Environment())
	testenv.ErrorHas(t, err, "choose another name")
}

func TestBuildReadsNothingAndLeavesTheSpecAlone(t *testing.T) {
	t.Setenv("DISPLAY_NAME", "expanded")
	newSpec := func() connection.Spec {
		contact := outbound.Contact{Type: "support", Email: "mailto:help@example.com"}
		return connection.Spec{
			Name:         "corp",
			DisplayName:  "{env.DISPLAY_NAME}",
			IdP:          connection.IdP{MetadataFile: filepath.Join(os.TempDir(), "absent", "idp.xml")},
			EmailDomains: []string{"Example.COM"},
			Maps:         []grant.Map{new(grant.Plain)},
			SCIM:         &connection.SCIMSpec{Groups: true},
			SPMetadata:   &connection.SPMetadata{Contacts: []outbound.Contact{contact}},
		}
	}
	spec := newSpec()
	c := testconn.Build(t, spec)
	testenv.Equal(t, "display name", c.DisplayName, "{env.DISPLAY_NAME}")
	testenv.Equal(t, "the outcome of reading the file", c.Source.Status().Err, nil)
	if !reflect.DeepEqual(spec, newSpec()) {
		t.Errorf("the spec has become %+v", spec)
	}
}
