//go:build linux

package command

import (
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func (s *service) servedMetadata() string {
	s.T.Helper()
	return expect.Status(s.T, testclient.New(s.Addr()).Fetch(s.url+"/saml/corp/metadata"), http.StatusOK).Body
}

func TestRootGetsTheRunningServersKey(t *testing.T) {
	s := newService(t)
	s.configure("", "")
	rootsOwn, notes, _ := s.Run("saml", "metadata")
	expect.Printed(t, notes, "Made a new key", filepath.Join(s.Dir, "data/caddy"), "user root", "start it")

	s.start()
	printed, notes, _ := s.Run("saml", "metadata")
	testenv.Equal(t, "the printed metadata", printed, s.servedMetadata())
	testenv.Equal(t, "the notes", notes, "")
	if printed == rootsOwn {
		t.Error("root and the server have the same key")
	}

	rootsData := filepath.Join(s.Dir, "data")
	testenv.Must(t, os.RemoveAll(rootsData))
	certificate := s.MustRun("saml", "metadata", "--certificate")
	expect.Printed(t, printed, strings.Join(strings.Fields(strings.Split(certificate, "-----")[2]), ""))
	if report := s.MustRun("saml", "check"); strings.Contains(report, "made at the first start") {
		t.Errorf("check misses the server's key:\n%s", report)
	}
	if _, err := os.Stat(rootsData); err == nil {
		t.Error("a second key was made")
	}
}

func TestRootMakesNoKeyForAServerThatLacksTheConfiguration(t *testing.T) {
	s := newService(t)
	s.publish("Caddyfile", "{\nadmin 127.0.0.1:"+s.Admin+"\n}\n")
	s.start()
	s.configure("", "")
	wantFailure(t, s.Node, []string{"saml", "metadata"}, filepath.Join(s.Dir, "home/caddy"), "caddy reload")
	s.MustRun("saml", "check")

	s.Reload()
	testenv.Equal(t, "the printed metadata", s.MustRun("saml", "metadata"), s.servedMetadata())
}

func TestRootLeavesOnlyTheServersFilesInItsStorage(t *testing.T) {
	s := newService(t)
	s.configure("storage file_system DIR/home/storage", "store file DIR/home/sessions.db")
	s.publish("capture", "not a response")
	s.MustRun("saml", "check")
	wantFailure(t, s.Node, []string{"saml", "explain", "capture"}, "malformed_response")
	printed, notes, _ := s.Run("saml", "metadata")
	expect.Printed(t, notes, "Made a new key", "home/storage/saml/v1/key_pair.pem", "user nobody")
	s.wantOnlyNobodysFiles("home")

	s.start()
	testenv.Equal(t, "the printed metadata", printed, s.servedMetadata())
	s.Kill()
	s.MustRun("saml", "check")
	again, notes, _ := s.Run("saml", "metadata")
	testenv.Equal(t, "the metadata beside a stopped server", again, printed)
	testenv.Equal(t, "the notes", notes, "")
	s.wantOnlyNobodysFiles("home")
}

func TestNoKeyIsMadeWhereTheServersUserIsUnknown(t *testing.T) {
	for name, c := range map[string]struct {
		user, group int
		mode        fs.FileMode
		// startsFirst picks one of the two remedies.
		startsFirst bool
	}{
		"root, in everyone's folder":     {user: root, group: root, mode: 0o777, startsFirst: true},
		"root, in the server's group's":  {user: root, group: nobody, mode: 0o770},
		"somebody, in everyone's folder": {user: somebody, group: root, mode: 0o777, startsFirst: true},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.makeFolder("shared", root, c.mode)
			testenv.Must(t, os.Chown(filepath.Join(s.Dir, "shared"), root, c.group))
			s.configure("storage file_system DIR/shared", "")
			advice := s.wantFailureAs(uint32(c.user), []string{"saml", "metadata"}, "none was made", "Start the server")
			s.wantOnlyNobodysFiles("shared")

			if c.startsFirst {
				s.start()
			} else {
				s.follow(nobody, advice)
			}
			printed, err := s.commandAs(uint32(c.user), "saml", "metadata").Output()
			testenv.Must(t, err)
			if !c.startsFirst {
				s.start()
			}
			testenv.Equal(t, "the printed metadata", string(printed), s.servedMetadata())
			s.wantOnlyNobodysFiles("shared")
		})
	}
}
