package command

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func readSampleJSON[T any](t testing.TB, path string) (value T) {
	t.Helper()
	data, err := os.ReadFile(path)
	testenv.Must(t, err)
	testenv.Must(t, json.Unmarshal(data, &value))
	return value
}

func absoluteSamples(t testing.TB, folder string) string {
	dir, err := filepath.Abs(filepath.Join(testenv.Samples(t), folder))
	testenv.Must(t, err)
	return dir
}

func TestSampleMetadata(t *testing.T) {
	dir := absoluteSamples(t, "metadata")
	type sample struct {
		File         string
		EntityIDs    []string `json:"entity_ids"`
		SSOBindings  []string `json:"sso_bindings"`
		Certificates int      `json:"signing_cert_count"`
	}
	samples := map[string]sample{}
	connections := ""
	for _, s := range readSampleJSON[[]sample](t, filepath.Join(dir, "index.json")) {
		name := strings.TrimSuffix(s.File, ".xml")
		samples[name] = s
		file := filepath.Join(dir, s.File)
		connections += fmt.Sprintf("connection %s {\nidp_metadata %q\norganizations %[1]s\n}\n", name, file)
	}
	n := programs.NewNode(t)
	n.Configure("saml {\nurl https://app.test\n"+connections+"}", "")
	result := commandJSON[checkOutput](t, n, 1, "check")
	if len(result.Connections) != len(samples) {
		t.Errorf("%d samples gave %d connections", len(samples), len(result.Connections))
	}
	for _, got := range result.Connections {
		want := samples[got.Name]
		problem := ""
		if len(want.SSOBindings) == 0 {
			problem = "SingleSignOnService"
		} else if want.Certificates == 0 {
			problem = "signing certificate"
		}
		if got.OK != (problem == "") || !strings.Contains(got.Error, problem) {
			t.Errorf("got %+v, want the problem %q", got, problem)
		}
		knownID := slices.Contains(want.EntityIDs, got.IdPEntityID)
		if got.OK && (!knownID || got.SigningCertificates != want.Certificates || got.SSOURL == "") {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

func TestSampleResponses(t *testing.T) {
	cases, _ := filepath.Glob(filepath.Join(absoluteSamples(t, "responses"), "*", "case.json"))
	if len(cases) == 0 {
		t.Fatal("there are no sample responses")
	}
	for _, path := range cases {
		dir := filepath.Dir(path)
		t.Run(filepath.Base(dir), func(t *testing.T) {
			want := readSampleJSON[struct {
				At         string
				EntityID   string `json:"sp_entity_id"`
				ACSURL     string `json:"acs_url"`
				NameID     string `json:"name_id"`
				Format     string `json:"name_id_format"`
				Algorithm  string `json:"signature_algorithm"`
				Attributes map[string][]string
			}](t, path)
			n := programs.NewNode(t)
			file := filepath.Join(dir, "response.xml")
			options := fmt.Sprintf("idp_metadata %q\nentity_id %q\nacs_url %q\n",
				filepath.Join(dir, "idp-metadata.xml"), want.EntityID, want.ACSURL)
			explain := func(file, code string) explainOutput {
				t.Helper()
				n.Configure("saml {\nurl https://app.test\nconnection corp {\n"+options+"}\n}", "")
				got := commandJSON[explainOutput](t, n, min(len(code), 1), "explain", "--at", want.At, file)
				if got.Error != code {
					t.Errorf("got %+v, want the error %q", got, code)
				}
				return got
			}

			if strings.HasSuffix(want.Algorithm, "sha1") {
				explain(file, "weak_crypto")
				options += "allow_weak_crypto\n"
			}
			if want.Format == testidp.Transient {
				explain(file, "unstable_name_id")
				for name, values := range want.Attributes {
					if slices.Equal(values, []string{want.NameID}) {
						options += "subject_attribute " + name + "\n"
						break
					}
				}
			}
			got := explain(file, "")
			if got.User != want.NameID || !reflect.DeepEqual(got.Attributes, want.Attributes) {
				t.Errorf("got %+v\nwant %+v", got, want)
			}

			xml, err := os.ReadFile(file)
			testenv.Must(t, err)
			altered := bytes.Replace(xml, []byte(">"+want.NameID+"<"), []byte(">x"+want.NameID+"<"), 1)
			explain(testenv.WriteFile(t, filepath.Join(n.Dir, "altered.xml"), altered), "invalid_signature")
		})
	}
}
