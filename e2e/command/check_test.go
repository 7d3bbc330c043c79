// Package command tests `caddy saml` beside a server and without one.
package command

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scripted"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// checkOutput spells the documented keys again, so that renaming one fails a test.
type checkOutput struct {
	OK          bool               `json:"ok"`
	Error       string             `json:"error"`
	Warnings    []string           `json:"warnings"`
	Connections []connectionOutput `json:"connections"`
}

type connectionOutput struct {
	Name                string   `json:"name"`
	OK                  bool     `json:"ok"`
	Error               string   `json:"error"`
	IdPEntityID         string   `json:"idp_entity_id"`
	KnownIdPEntityID    string   `json:"known_idp_entity_id"`
	SSOURL              string   `json:"sso_url"`
	SigningCertificates int      `json:"signing_certificates"`
	Warnings            []string `json:"warnings"`
}

func TestCommandsBesideServer(t *testing.T) {
	s := scripted.New(programs.NewNode(t))
	inspect := func() (metadata string) {
		s.MustRun("validate", "--config", s.ConfigFile())
		expect.Printed(t, s.MustRun("saml", "check", "--config", s.ConfigFile()), "Connection corp: ok",
			s.URL+"/saml/corp/metadata", s.URL+"/saml/corp/acs", "Relay state", "NameID format",
			s.IdP.SSOURL, "2000-01-01 to 2100-01-01", "acme served by corp")
		return s.MustRun("saml", "metadata", "--config", s.ConfigFile(), "--connection", "corp")
	}
	before := inspect()
	s.Start()
	c := s.SignIn(t, "alice@example.com")
	during := inspect()
	if served := c.Fetch(s.URL + "/saml/corp/metadata").Body; served != before || served != during {
		t.Errorf("served:\n%s\nprinted before the first start:\n%s\nprinted since:\n%s", served, before, during)
	}
	programs.ParseEcho(t, c.Fetch(s.URL+"/").Body).Has(t, "X-User", "alice@example.com")

	wantFailure(t, s.Node, []string{"saml", "metadata", "--connection", "Corp"}, `no connection "Corp"`, `"corp"`)
}

func TestCommandCheckProblems(t *testing.T) {
	n := programs.NewNode(t)
	good := testidp.New("https://good.test/", "https://good.test/sso")
	good.Key = good.Key.Reissue(time.Now().AddDate(-1, 0, 0), time.Now().AddDate(0, 0, 10))
	good.ExtraKeys = []testidp.Key{testidp.OtherKey()}
	testenv.WriteFile(t, filepath.Join(n.Dir, "good.xml"), good.MetadataXML())
	testenv.WriteFile(t, filepath.Join(n.Dir, "broken.xml"), good.MetadataXML())
	n.Configure(`saml {
		url https://app.test
		connection broken {
			idp_metadata DIR/broken.xml
			organizations globex
		}
		connection good {
			idp_metadata DIR/good.xml
			organizations acme
		}
	}`, "")
	expect.Printed(t, n.MustRun("saml", "check"), "Connection broken: ok", "Warning", "expires")

	const loginPage = "<!DOCTYPE html><html><body>Please sign in</body></html>"
	testenv.WriteFile(t, filepath.Join(n.Dir, "broken.xml"), []byte(loginPage))
	result := commandJSON[checkOutput](t, n, 1, "check")
	if len(result.Connections) != 2 {
		t.Fatalf("got %+v, want two connections", result)
	}
	if c := result.Connections[0]; c.Name != "broken" || c.OK || !strings.Contains(c.Error, "HTML") {
		t.Errorf("got %+v, want an error that names the HTML page", c)
	}
	c := result.Connections[1]
	isGoodIdP := c.Name == "good" && c.OK && c.Error == "" && c.IdPEntityID == good.EntityID && c.SSOURL == good.SSOURL
	if !isGoodIdP || c.SigningCertificates != 2 || !strings.Contains(strings.Join(c.Warnings, " "), "expires") {
		t.Errorf("got %+v, want the good IdP with two certificates, one near expiry", c)
	}
	stdout, _, status := n.Run("saml", "check")
	expect.Printed(t, stdout, "Connection broken: PROBLEM", "https://app.test/saml/broken/acs",
		"Connection good: ok", "globex served by broken")
	if status != 1 {
		t.Errorf("exit status %d, want 1", status)
	}
}

func TestCommandsNameConfigMistakes(t *testing.T) {
	n := programs.NewNode(t)
	n.Configure("saml {\nurl https://app.test\nconnection corp {\nidp_metdata idp.xml\n}\n}", "")
	for _, command := range [][]string{{"validate"}, {"saml", "check"}, {"saml", "metadata"}} {
		wantFailure(t, n, append(command, "--config", n.ConfigFile()), "idp_metdata", "idp_metadata", "Caddyfile:10")
	}
}

func TestCommandsNameUsageMistakes(t *testing.T) {
	n := programs.NewNode(t)
	expect.Printed(t, n.MustRun("saml"), "check", "explain", "metadata", "sessions", "revoke", "rescue")
	for command, hint := range map[string]string{
		"chek":    `unknown command "chek"`,
		"explain": "name one file",
		"import":  "name one file",
		"check":   "--config",
	} {
		wantFailure(t, n, []string{"saml", command}, hint)
	}
}

func TestCheckNamesAnIdPWithOnlyTransientNameIDs(t *testing.T) {
	const (
		transient  = "urn:oasis:names:tc:SAML:2.0:nameid-format:transient"
		shibboleth = "urn:mace:shibboleth:1.0:nameIdentifier"
	)
	connections := map[string]struct {
		formats []string
		option  string
		named   bool
	}{
		"transient":  {formats: []string{"\n " + transient + "\n"}, named: true},
		"shibboleth": {formats: []string{shibboleth, transient}, named: true},
		"attribute":  {formats: []string{transient}, option: "subject_attribute uid"},
		"persistent": {formats: []string{transient, testidp.Persistent}},
		"silent":     {},
	}
	n := programs.NewNode(t)
	metadata := string(testidp.New("https://idp.test/", "https://idp.test/sso").MetadataXML())
	before, after, _ := strings.Cut(metadata, "<md:SingleSignOnService")
	var blocks strings.Builder
	for name, c := range connections {
		listed := before
		for _, format := range c.formats {
			listed += "<md:NameIDFormat>" + format + "</md:NameIDFormat>"
		}
		file := testenv.WriteFile(t, filepath.Join(n.Dir, name), []byte(listed+"<md:SingleSignOnService"+after))
		fmt.Fprintf(&blocks, "connection %s {\nidp_metadata %s\norganizations %[1]s\n%[3]s\n}\n", name, file, c.option)
	}
	n.Configure("saml {\nurl https://app.test\n"+blocks.String()+"}", "")

	result := commandJSON[checkOutput](t, n, 0, "check")
	testenv.Equal(t, "the number of connections", len(result.Connections), len(connections))
	for _, c := range result.Connections {
		named := strings.Contains(strings.Join(c.Warnings, " "), "only transient NameIDs")
		testenv.Equal(t, "whether "+c.Name+" is named", named, connections[c.Name].named)
	}
}
