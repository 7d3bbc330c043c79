package review_test

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
	"github.com/spf13/cobra"

	_ "github.com/caddysaml/caddy-saml"
	"github.com/caddysaml/caddy-saml/internal/review"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

var idp = testidp.New("https://idp.test/", "https://idp.test/sso")

const basicAuth = "basic_auth { bob $2a$14$Zkx19XLiW6VYouLHR5NmfOFU0z2GTNmpkT/5qqR7hx4IjWJPDhjvG }"

// caddyfile completes a short form, in which " · " is a new line. Its parts, split at " |", are the sites and then
// perhaps options for `saml`, for its connection and for Caddy. A first part that names no site is app.test's block.
// PROXY and PHP stand for the directives that serve an app. The names in fixtures are filled in by adapt.
func caddyfile(short string) string {
	parts := append(strings.Split(short, " |"), "", "", "")
	sites, app, connection, global := parts[0], parts[1], parts[2], parts[3]
	if !strings.HasPrefix(sites, "http") {
		sites = "app.test { " + sites + " }"
	}
	if !strings.Contains(" "+app, " url ") {
		app += " · url https://app.test"
	}
	app += " · connection corp { idp_metadata x · " + connection + " }"
	text := "{\nsaml { " + app + " } " + global + "\n}\n" + sites
	text = strings.ReplaceAll(text, " { ", " {\n ")
	text = strings.ReplaceAll(text, " }", " \n}\n")
	return strings.NewReplacer(
		"·", "\n",
		"PROXY", "reverse_proxy APP",
		"PHP", "root * WWW\nphp_fastcgi FPM\nfile_server",
	).Replace(text) + "\n"
}

var (
	metadataOption = regexp.MustCompile(`idp_metadata \S+( \{[^}]*\})?`)
	fixtureName    = regexp.MustCompile(`\b(APP|OTHER|FPM|WWW|KEY|OLD_KEY)\b`)
)

// adapt returns a Caddyfile's configuration, changed to keep all that it writes in a new folder, and its log's path.
func adapt(t *testing.T, caddyfile string) (config *caddy.Config, log string) {
	t.Helper()
	dir := t.TempDir()
	t.Setenv("XDG_DATA_HOME", dir)
	metadata := testenv.WriteFile(t, filepath.Join(dir, "idp.xml"), idp.MetadataXML())
	caddyfile = metadataOption.ReplaceAllLiteralString(caddyfile, "idp_metadata `"+metadata+"`")
	caddyfile = fixtureName.ReplaceAllStringFunc(caddyfile, func(name string) string { return fixtures[name] })
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), nil)
	testenv.Must(t, err)
	testenv.Must(t, json.Unmarshal(adapted, &config))

	log = filepath.Join(dir, "log")
	writer := caddyconfig.JSON(map[string]string{"output": "file", "filename": log}, nil)
	config.Logging = &caddy.Logging{Logs: map[string]*caddy.CustomLog{
		"default": {BaseLog: caddy.BaseLog{WriterRaw: writer}},
	}}
	config.StorageRaw = caddyconfig.JSON(map[string]string{"module": "file_system", "root": dir}, nil)
	config.Admin = &caddy.AdminConfig{Disabled: true, Config: &caddy.ConfigSettings{Persist: new(false)}}
	return config, log
}

// reviewOf returns what `check` makes of a Caddyfile.
func reviewOf(t *testing.T, caddyfile string) review.Result {
	t.Helper()
	config, log := adapt(t, caddyfile)
	return reviewOfConfig(t, config, log)
}

// reviewOfConfig returns what `check` makes of config, having seen that loading it logs the same warnings.
// It leaves out the reminder of an adopted address.
func reviewOfConfig(t *testing.T, config *caddy.Config, log string) (result review.Result) {
	t.Helper()
	out, err := runCheck(t, config)
	testenv.Must(t, err)
	testenv.Must(t, json.Unmarshal(out, &result))

	testenv.Must(t, caddy.Validate(config))
	if logged := messagesIn(t, log); !slices.Equal(logged, result.Warnings) {
		t.Errorf("check warns of %q, but loading of %q", result.Warnings, logged)
	}
	result.Warnings = slices.DeleteFunc(result.Warnings, func(warning string) bool {
		return strings.Contains(warning, "make sure that its site has")
	})
	return result
}

// runCheck returns what `check --json` prints, and its error.
func runCheck(t *testing.T, config *caddy.Config) ([]byte, error) {
	t.Helper()
	file := testenv.WriteFile(t, filepath.Join(t.TempDir(), "caddy.json"), caddyconfig.JSON(config, nil))
	var out bytes.Buffer
	cmd := new(cobra.Command)
	caddycmd.Commands()["saml"].CobraFunc(cmd)
	cmd.SetArgs([]string{"check", "--json", "--config", file})
	cmd.SetOut(&out)
	cmd.SetErr(io.Discard)
	err := cmd.Execute()
	return out.Bytes(), err
}

// messagesIn lists what the saml app has written to a log.
func messagesIn(t *testing.T, log string) (messages []string) {
	t.Helper()
	lines, err := os.ReadFile(log)
	testenv.Must(t, err)
	for line := range bytes.Lines(lines) {
		var entry struct{ Logger, Msg string }
		testenv.Must(t, json.Unmarshal(line, &entry))
		if entry.Logger == "saml" {
			messages = append(messages, entry.Msg)
		}
	}
	return messages
}

func wantSilence(t *testing.T, caddyfile string) {
	t.Helper()
	if found := reviewOf(t, caddyfile).Warnings; len(found) > 0 {
		t.Errorf("got %q for:\n%s", found, caddyfile)
	}
}
