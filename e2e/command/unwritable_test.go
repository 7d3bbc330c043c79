//go:build linux

package command

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// checkAsNobody returns the report of a check that must find no problem.
func (s *service) checkAsNobody() string {
	s.T.Helper()
	report, err := s.commandAs(nobody, "saml", "check").Output()
	testenv.Must(s.T, err)
	return string(report)
}

func TestTheRemediesForWhatTheServerCannotWrite(t *testing.T) {
	const keyPair = "key_pair DIR/sp.pem DIR/sp.pem"
	runCommand := func(s *service, advice string) {
		s.follow(root, advice)
		s.start()
	}
	for name, c := range map[string]struct {
		global, saml string
		// rootsFile is one that root has left behind.
		rootsFile string
		advice    string
		apply     func(s *service, advice string)
	}{
		"the key in the data directory":   {advice: "data directory", apply: runCommand},
		"the store in the data directory": {saml: keyPair, advice: "data directory", apply: runCommand},
		"another data directory": {advice: "set XDG_DATA_HOME", apply: func(s *service, _ string) {
			s.start("XDG_DATA_HOME=" + filepath.Join(s.Dir, "volume"))
		}},
		"a key of root's": {
			global: "storage file_system \"DIR/volume/it's ours\"", saml: "store file DIR/volume/db",
			rootsFile: "volume/it's ours/" + keys.StorageKey, advice: "cannot use Caddy's storage", apply: runCommand,
		},
		"another storage": {
			global: "storage file_system DIR/home/storage", advice: "give `storage file_system` a folder",
			apply: func(s *service, _ string) {
				s.configure("storage file_system DIR/volume", "store file DIR/volume/db")
				s.start()
			},
		},
		"a store of root's": {
			saml:      keyPair + "\nstore file DIR/volume/db",
			rootsFile: "volume/db", advice: "cannot write the store", apply: runCommand,
		},
		"another store": {
			saml: keyPair + "\nstore file DIR/home/db", advice: "give `store file` a path",
			apply: func(s *service, _ string) {
				s.configure("", keyPair+"\nstore file DIR/volume/db")
				s.start()
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.makeFolder("home", root, 0o755)
			s.makeFolder("volume", nobody, 0o755)
			pair, err := testidp.SPKey().PEM()
			testenv.Must(t, err)
			s.publish("sp.pem", string(pair))
			if strings.HasSuffix(c.rootsFile, ".pem") {
				testenv.WriteFile(t, filepath.Join(s.Dir, c.rootsFile), pair)
			} else if c.rootsFile != "" {
				testenv.WriteFile(t, filepath.Join(s.Dir, c.rootsFile), nil)
			}
			s.configure(c.global, c.saml)
			output := s.wantFailureAs(nobody, []string{"run"}, "The server runs as the user nobody", c.advice)
			c.apply(s, messageWith(t, output, c.advice))
			s.servedMetadata()
		})
	}
}

// messageWith returns the message of the line of a log that has part.
func messageWith(t *testing.T, log, part string) string {
	t.Helper()
	var entry struct{ Msg string }
	for line := range strings.Lines(log) {
		if strings.Contains(line, part) {
			testenv.Must(t, json.Unmarshal([]byte(line), &entry))
		}
	}
	return entry.Msg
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
