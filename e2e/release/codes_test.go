package release

import (
	"fmt"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var codeRow = regexp.MustCompile("(?m)^\\| `(\\w+)` \\| (\\d{3}) \\|")

// errorCodes lists each code with its HTTP status. Those of a release are in its manual,
// which its own tests held to its catalog.
func errorCodes(t *testing.T, b build) []string {
	var codes []string
	if !b.isReleased {
		for _, code := range refusal.Codes() {
			codes = append(codes, fmt.Sprintf("%s %d", code, code.Status()))
		}
		return codes
	}
	manual := testenv.ReadFile(t, filepath.Join(b.source, "docs/errors.md"))
	for _, row := range codeRow.FindAllStringSubmatch(manual, -1) {
		codes = append(codes, row[1]+" "+row[2])
	}
	return codes
}
