package caddysaml

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var update = flag.Bool("update", false, "write the results of testdata/adapt again")

const resultMark = "\n----------\n"

// adaptCase is a file of testdata/adapt.
type adaptCase struct {
	caddyfile string
	// result is its JSON, or its error.
	result string
}

// adaptCases returns the cases by path.
func adaptCases(t testing.TB) map[string]adaptCase {
	paths, err := filepath.Glob("testdata/adapt/*.caddyfiletest")
	if err != nil || len(paths) == 0 {
		t.Fatal("there are no cases", err)
	}
	cases := map[string]adaptCase{}
	for _, path := range paths {
		data, err := os.ReadFile(path)
		testenv.Must(t, err)
		caddyfile, result, _ := strings.Cut(string(data), resultMark)
		cases[path] = adaptCase{caddyfile: caddyfile, result: strings.TrimSpace(result)}
	}
	return cases
}

func TestAdapt(t *testing.T) {
	for path, c := range adaptCases(t) {
		var got bytes.Buffer
		if adapted, err := adapt(c.caddyfile); err != nil {
			got.WriteString(err.Error())
		} else {
			testenv.Must(t, json.Indent(&got, adapted, "", "\t"))
		}
		if *update {
			testenv.Must(t, os.WriteFile(path, []byte(c.caddyfile+resultMark+got.String()+"\n"), 0o644))
		} else if got.String() != c.result {
			t.Errorf("%s gives:\n%s", path, &got)
		}
	}
}

// TestMistakes puts each line of testdata/mistakes.txt in its place in a good Caddyfile.
func TestMistakes(t *testing.T) {
	data, err := os.ReadFile("testdata/mistakes.txt")
	testenv.Must(t, err)
	const good = "{\nsaml {\nGLOBAL\nurl https://app.example.com\n" +
		"connection corp {\nCONNECTION\nidp_metadata idp.xml\n}\n}\n}\n" +
		"app.example.com {\nsaml {\nROUTE\n}\nSITE\n}"
	blank := strings.NewReplacer("GLOBAL", "", "CONNECTION", "", "ROUTE", "", "SITE", "")
	_, err = adapt(blank.Replace(good))
	testenv.Must(t, err)
	for line := range strings.Lines(string(data)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		fields := strings.Split(strings.TrimSpace(line), " | ")
		place := fields[0]
		mistake := fields[1]
		message := fields[2]
		lineNumber := fields[3]
		bad := strings.Replace(good, place, strings.ReplaceAll(mistake, "; ", "\n"), 1)
		_, err := adapt(blank.Replace(bad))
		got := fmt.Sprint(err)
		if err == nil || !strings.Contains(got, message) || !strings.HasSuffix(got, "at Caddyfile:"+lineNumber) {
			t.Errorf("%s gives: %v", strings.TrimSpace(line), err)
		}
	}
}

func TestJSONIsCheckedToo(t *testing.T) {
	const connection = `"connections": {"corp": {"idp_metadata": {"location": "https://idp.example"}}}`
	route := func(handler string) string {
		return `"http": {"servers": {"s": {"listen": ["127.0.0.1:1"], "routes": [{"handle": [` + handler + `]}]}}}`
	}
	app := `"saml": {"url": "https://app.example.com", ` + connection + `}, `
	for _, c := range []struct{ apps, want string }{
		{apps: app + route(`{"handler": "saml", "require": [{"kind": "role", "values": ["admin"]}]}`)},
		{apps: app + route(`{"handler": "saml", "require": [{"kind": "role"}]}`), want: "require: write"},
		{
			apps: app + route(`{"handler": "saml_verify", "connections": ["other"]}`),
			want: `"other" is not a connection`,
		},
		{apps: route(`{"handler": "saml_endpoints"}`), want: "add the `saml` global option"},
		{apps: `"saml": {` + connection + `}`, want: "url: it is required"},
		{apps: `"saml": {"url": "https://a.example", "connections": {"corp": null}}`, want: "names no IdP"},
		{apps: `"saml": {"url": "https://a.example", "sesion": {}}`, want: "sesion"},
	} {
		const quiet = `"logging": {"logs": {"default": {"level": "ERROR"}}}`
		config := decode[caddy.Config](t, `{`+quiet+`, "apps": {`+c.apps+`}}`)
		err := caddy.Validate(&config)
		if c.want == "" {
			testenv.Must(t, err)
		} else {
			fails(t, err, c.want)
		}
	}
}

func FuzzCaddyfile(f *testing.F) {
	for _, c := range adaptCases(f) {
		f.Add(c.caddyfile)
	}
	f.Fuzz(func(t *testing.T, caddyfile string) {
		if strings.Contains(caddyfile, "import") { // it would read files
			return
		}
		adapted, err := adapt(caddyfile)
		if err != nil {
			return
		}
		if app := decode[caddy.Config](t, string(adapted)).AppsRaw["saml"]; app != nil {
			var config Config
			testenv.Must(t, caddy.StrictUnmarshalJSON(app, &config))
			_, err := config.check()
			testenv.Must(t, err)
		}
	})
}
