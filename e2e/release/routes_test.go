package release

import (
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var methods = []string{
	http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete,
}

// routes lists each method and path that a node serves, with its answer to an empty request. It tries every word
// of the releases that could be a path, below each of our prefixes.
func routes(t *testing.T, b build) []string {
	config := fleet.Config{SAML: "console", Corp: "owners owner@acme.example"}
	if hasSCIM(b.source) {
		config.Corp += "\n" + scimOption
	}
	s := startSite(t, b.binary, config)
	stranger := &testclient.Client{Addr: s.node.Addr()}
	provisioner := &testclient.Client{
		Addr:   s.node.Addr(),
		Header: http.Header{"Authorization": {"Bearer " + scimclient.Token}},
	}
	operator := &testclient.Client{Addr: "127.0.0.1:" + s.node.Admin}

	words := pathWords(t)
	found := slices.Concat(
		routesBelow(t, stranger, fleet.App+"/saml/", words),
		routesBelow(t, stranger, fleet.App+"/saml/corp/", words),
		routesBelow(t, s.signIn(t, "owner", "acme:admin"), api, words),
	)
	if hasSCIM(b.source) {
		found = append(found, routesBelow(t, provisioner, scimURL+"/", words)...)
	}
	admin := "http://" + operator.Addr
	for _, route := range routesBelow(t, operator, admin+"/saml/", words) {
		found = append(found, strings.Replace(route, admin, "admin API ", 1))
	}
	return found
}

// routesBelow takes a path for a route if it is not answered as nonsense is.
func routesBelow(t *testing.T, c *testclient.Client, prefix string, words []string) []string {
	var found []string
	for _, method := range methods {
		unknown := ask(t, c, method, prefix+"nonsense")
		for _, word := range words {
			if got := ask(t, c, method, prefix+word); got != unknown && got.isOffer() {
				found = append(found, fmt.Sprint(method, " ", prefix, word, " answers ", got.status, " ", got.code))
			}
		}
	}
	return found
}

// answer is the part of a reply that is the same each time.
type answer struct {
	status int
	code   string
	// reason tells an unknown ID from an unknown path.
	reason string
}

func (a answer) isOffer() bool {
	return a.status != http.StatusMethodNotAllowed && a.status != http.StatusNotImplemented
}

func ask(t *testing.T, c *testclient.Client, method, address string) answer {
	reply := c.Do(method, address, nil)
	if reply.Status == 0 {
		t.Fatal(reply)
	}
	got := answer{status: reply.Status, code: reply.Code()}
	var body struct{ Error, Message, Detail string }
	if json.Unmarshal([]byte(reply.Body), &body) == nil {
		got.reason = body.Error + body.Message + body.Detail
	}
	return got
}

// pathLiteral matches Go strings such as "login", "/Users" and "GET /saml/sessions".
var pathLiteral = regexp.MustCompile(`^"(?:[A-Z]+ )?(?:/saml)?/?([A-Za-z][A-Za-z./-]*?)/?"$`)

// pathWords returns the strings that a release's source compares something with, or that begin with a slash.
// One that begins with a slash is also returned with an ID.
func pathWords(t *testing.T) []string {
	words := []string{""}
	add := func(expressions ...ast.Expr) {
		for _, expression := range expressions {
			literal, ok := expression.(*ast.BasicLit)
			if !ok {
				continue
			}
			if match := pathLiteral.FindStringSubmatch(literal.Value); match != nil {
				words = append(words, match[1])
				if strings.HasPrefix(literal.Value, `"/`) {
					words = append(words, match[1]+"/ID")
				}
			}
		}
	}
	for _, release := range programs.Releases {
		inspectSource(t, release.Source(t), func(node ast.Node) bool {
			switch node := node.(type) {
			case *ast.CaseClause:
				add(node.List...)
			case *ast.BinaryExpr:
				if node.Op == token.EQL {
					add(node.Y)
				}
			case *ast.BasicLit:
				if strings.HasPrefix(node.Value, `"/`) {
					add(node)
				}
			}
			return true
		})
	}
	return sortedSet(words)
}

// inspectSource visits the syntax of each Go file below dir, but for tests.
func inspectSource(t *testing.T, dir string, visit func(ast.Node) bool) {
	testenv.Must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		ast.Inspect(file, visit)
		return nil
	}))
}
