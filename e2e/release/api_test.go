package release

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestExportedAPI(t *testing.T) {
	t.Parallel()
	apidiff := testenv.Program(t, "apidiff")
	export := func(t *testing.T, source string) string {
		file := filepath.Join(t.TempDir(), "api")
		programs.Output(t, source, nil, apidiff, "-w", file, ".")
		return file
	}
	current := export(t, programs.Source(t))
	for _, release := range programs.Releases {
		t.Run(release.String(), func(t *testing.T) {
			released := export(t, release.Source(t))
			// apidiff succeeds whatever it finds.
			if changes := programs.Output(t, ".", nil, apidiff, "-incompatible", released, current); changes != "" {
				t.Errorf("the root package breaks with the release:\n%s", changes)
			}
		})
	}
}

// jsonOptions lists the JSON name of each field of the root package's structs.
// TestExportedAPI holds their types, but apidiff does not read tags.
func jsonOptions(t *testing.T, b build) []string {
	exportData := programs.Output(t, b.source, nil, "go", "list", "-export", "-f", "{{.Export}}", ".")
	open := func(string) (io.ReadCloser, error) { return os.Open(exportData) }
	root, err := importer.ForCompiler(token.NewFileSet(), "gc", open).Import("root")
	testenv.Must(t, err)

	var options []string
	for _, name := range root.Scope().Names() {
		fields, isStruct := root.Scope().Lookup(name).Type().Underlying().(*types.Struct)
		if !isStruct || !token.IsExported(name) {
			continue
		}
		for i := range fields.NumFields() {
			if !fields.Field(i).Exported() {
				continue
			}
			tag := reflect.StructTag(fields.Tag(i))
			key, _, _ := strings.Cut(tag.Get("json"), ",")
			option := fmt.Sprintf("%s.%s as %q %s", name, fields.Field(i).Name(), key, tag.Get("caddy"))
			options = append(options, option)
		}
	}
	return options
}

var samlModule = regexp.MustCompile(`(?m)^\S*saml\S*$`)

// modules lists the IDs by which JSON names our modules.
func modules(t *testing.T, b build) []string {
	return samlModule.FindAllString(newNode(t, b.binary).MustRun("list-modules"), -1)
}
