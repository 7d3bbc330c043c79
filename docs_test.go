package caddysaml

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/syntax"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func readDocs(t *testing.T) map[string]string {
	docs := map[string]string{}
	for _, pattern := range []string{"README.md", "docs/*.md", "docs/*/*.md"} {
		paths, err := filepath.Glob(pattern)
		testenv.Must(t, err)
		for _, path := range paths {
			data, err := os.ReadFile(path)
			testenv.Must(t, err)
			docs[filepath.ToSlash(path)] = string(data)
		}
	}
	return docs
}

var fencePattern = regexp.MustCompile("(?sm)^ *```(\\w*)\n(.*?)^ *```$")

// fragmentFrames put a fragment in its place, by its first word.
var fragmentFrames = map[*regexp.Regexp]string{
	regexp.MustCompile(`^\s*(map|groups|entity_id|subject_attribute|sign_requests|require_encryption|ignore_idp_expiry|name_id_format) `): "{\nsaml {\nurl https://a.example\nconnection c {\nidp_metadata x\n%s}\n}\n}",
	regexp.MustCompile(`^\s*(organization|console|key_pair|session) `):                                                                    "{\nsaml {\nurl https://a.example\nconnection c {\nidp_metadata x\n}\n%s}\n}",
	regexp.MustCompile(`^\s*(header|app_cookies) `):                                                                                       "{\nsaml {\nurl https://a.example\nconnection c {\nidp_metadata x\n}\n}\n}\na.example {\nsaml {\n%s}\n}",
	regexp.MustCompile(`^\s*log `):                                                                                                        "{\n%s}",
}

func TestEveryCaddyfileInTheDocsAdapts(t *testing.T) {
	example, err := os.ReadFile("Caddyfile.example")
	testenv.Must(t, err)
	_, err = adapt(string(example))
	testenv.Must(t, err)
	count := 0
	for path, text := range readDocs(t) {
		for _, fence := range fencePattern.FindAllStringSubmatch(text, -1) {
			caddyfile := ""
			if fence[1] == "caddyfile" {
				caddyfile = fence[2]
			}
			for start, frame := range fragmentFrames {
				if fence[1] == "" && start.MatchString(fence[2]) {
					caddyfile = fmt.Sprintf(frame, fence[2])
				}
			}
			if caddyfile == "" {
				continue
			}
			count++
			if _, err := adapt(caddyfile); err != nil {
				t.Errorf("%s: %v in:\n%s", path, err, fence[2])
			}
		}
	}
	if count < 20 {
		t.Errorf("only %d Caddyfiles were found", count)
	}
}

func TestEveryCodeIsDocumented(t *testing.T) {
	text := readDocs(t)["docs/errors.md"]
	for _, code := range refusal.Codes() {
		row := regexp.MustCompile(fmt.Sprintf("(?m)^\\| `%s` \\| %d \\| .+ \\| %s \\|$",
			code, code.Status(), regexp.QuoteMeta(refusal.New(code, "").Remedy())))
		if !row.MatchString(text) {
			t.Errorf("docs/errors.md has no row with the status and remedy of %s", code)
		}
	}
	testenv.Equal(t, "rows", strings.Count(text, "\n| `"), len(refusal.Codes()))
}

func TestEveryOptionIsDocumented(t *testing.T) {
	var all strings.Builder
	for _, text := range readDocs(t) {
		all.WriteString(text)
	}
	for _, options := range [][]syntax.Option{
		configOptions(new(Config)),
		sessionOptions(new(Session)),
		redisOptions(new(RedisStore)),
		connectionOptions(new(Connection)),
		scimOptions(new(SCIM)),
		spMetadataOptions(new(SPMetadata)),
		spInfoOptions(new(SPInfo)),
		routeOptions(new(Route)),
	} {
		for _, option := range options {
			if name := strings.Fields(option.Usage)[0]; !strings.Contains(all.String(), "`"+name) {
				t.Errorf("no page has the option %s", name)
			}
		}
	}
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	docs := readDocs(t)
	links := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	punctuation := regexp.MustCompile(`[^\w -]`)
	for path, text := range docs {
		for _, link := range links.FindAllStringSubmatch(fencePattern.ReplaceAllString(text, ""), -1) {
			target := path
			if link[1] != "" {
				target = filepath.ToSlash(filepath.Join(filepath.Dir(path), link[1]))
			}
			_, err := os.Stat(target)
			found := link[2] == ""
			for line := range strings.Lines(docs[target]) {
				heading := strings.TrimSpace(punctuation.ReplaceAllString(strings.ToLower(line), ""))
				found = found || strings.HasPrefix(line, "#") && strings.ReplaceAll(heading, " ", "-") == link[2]
			}
			if err != nil || !found {
				t.Errorf("%s: %s leads nowhere", path, link[0])
			}
		}
	}
}
