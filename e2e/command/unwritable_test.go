//go:build linux

package command

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// checkAsNobody returns the report of a check that must find no problem.
func (s *service) checkAsNobody() string {
	s.T.Helper()
	report, err := s.commandAs(nobody, "saml", "check").Output()
	testenv.Must(s.T, err)
	return string(report)
}

func TestCheckNamesWhatItsUserCannotWrite(t *testing.T) {
	s := newService(t)
	s.makeFolder("roots", root, 0o755)
	s.configure("storage file_system DIR/roots/storage", "store file DIR/roots/new/sessions.db")
	s.wantFailureAs(nobody, []string{"saml", "check"}, "the user nobody cannot write the store",
		"roots/new/sessions.db", "permission denied", "the user nobody cannot make our key")

	s.makeFolder("roots/storage", nobody, 0o700)
	s.configure("storage file_system DIR/roots/storage", "store file DIR/home/new/sessions.db")
	if report := s.checkAsNobody(); strings.Contains(report, "cannot") {
		t.Errorf("the remedies have not helped:\n%s", report)
	}
	left, err := os.ReadDir(filepath.Join(s.Dir, "home"))
	testenv.Must(t, err)
	testenv.Equal(t, "the number of files that check left", len(left), 0)

	s.start()
	s.Kill()
	testenv.Must(t, os.Chown(filepath.Join(s.Dir, "home/new/sessions.db"), root, root))
	expect.Printed(t, s.checkAsNobody(), "the user nobody cannot write the store", "the server's user")
}
