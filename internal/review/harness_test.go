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

var (
	metadataOption = regexp.MustCompile(`idp_metadata \S+( \{[^}]*\})?`)
	outsideOptions = regexp.MustCompile(`key_pair .*|(?s:store redis \S+ \{.*?\n\t\t\})`)
)

// reviewOf returns what `check` makes of a Caddyfile, having seen that loading it gives the same warnings.
// It keeps only those that name a site.
func reviewOf(t *testing.T, caddyfile string) (result review.Result) {
	t.Helper()
	dir := t.TempDir()
	t.Setenv("XDG_DATA_HOME", dir) // `check` looks into the store
	metadata := testenv.WriteFile(t, filepath.Join(dir, "idp.xml"), testidp.New("https://idp.test/", "https://idp.test/sso").MetadataXML())
	caddyfile = outsideOptions.ReplaceAllString(metadataOption.ReplaceAllLiteralString(caddyfile, "idp_metadata `"+metadata+"`"), "")
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), nil)
	testenv.Must(t, err)
	var config caddy.Config
	testenv.Must(t, json.Unmarshal(adapted, &config))
	log := filepath.Join(dir, "log")
	config.StorageRaw = caddyconfig.JSON(map[string]string{"module": "file_system", "root": dir}, nil)
	config.Logging = &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": {BaseLog: caddy.BaseLog{
		WriterRaw: caddyconfig.JSON(map[string]string{"output": "file", "filename": log}, nil),
	}}}}

	var out bytes.Buffer
	cmd := new(cobra.Command)
	caddycmd.Commands()["saml"].CobraFunc(cmd)
	cmd.SetArgs([]string{"check", "--json", "--config", testenv.WriteFile(t, filepath.Join(dir, "caddy.json"), caddyconfig.JSON(config, nil))})
	cmd.SetOut(&out)
	cmd.SetErr(io.Discard)
	testenv.Must(t, cmd.Execute())
	testenv.Must(t, json.Unmarshal(out.Bytes(), &result))

	testenv.Must(t, caddy.Validate(&config))
	lines, err := os.ReadFile(log)
	testenv.Must(t, err)
	var logged []string
	for line := range bytes.Lines(lines) {
		var entry struct{ Logger, Msg string }
		if testenv.Must(t, json.Unmarshal(line, &entry)); entry.Logger == "saml" {
			logged = append(logged, entry.Msg)
		}
	}
	if !slices.Equal(logged, result.Warnings) {
		t.Errorf("check warns of %q, but loading of %q", result.Warnings, logged)
	}
	result.Warnings = slices.DeleteFunc(result.Warnings, func(warning string) bool { return strings.HasPrefix(warning, "connection") })
	return result
}

// caddyfile completes a short form, in which " · " is a new line. Its parts, split at " | ", are the sites and
// then perhaps options for `saml`, for its connection and for Caddy. A first part that names no site is app.test's block.
func caddyfile(short string) string {
	parts := append(strings.Split(short, " |"), "", "", "")
	if !strings.HasPrefix(parts[0], "http") {
		parts[0] = "app.test { " + parts[0] + " }"
	}
	if !strings.Contains(" "+parts[1], " url ") {
		parts[1] += " · url https://app.test"
	}
	text := "{\nsaml { " + parts[1] + " · connection corp { idp_metadata x · " + parts[2] + " } } " + parts[3] + "\n}\n" + parts[0] + "\n"
	text = regexp.MustCompile(` \}`).ReplaceAllString(strings.ReplaceAll(text, " { ", " {\n "), " \n}\n")
	return strings.NewReplacer("·", "\n", "PROXY", "reverse_proxy localhost:9000").Replace(text)
}
