package apps

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/recipe"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// startNagios runs a core that checks nothing, on the objects in testdata, and returns its main configuration file.
func startNagios(t *testing.T) string {
	program := testenv.Program(t, "nagios4")
	dir := t.TempDir()
	settings := []string{
		"cfg_file=" + testenv.Path(t, "e2e/apps/testdata/nagios-objects.cfg"),
		"nagios_user=" + strconv.Itoa(os.Getuid()), "nagios_group=" + strconv.Itoa(os.Getgid()),
		"temp_path=" + dir, "check_result_path=" + dir, "log_archive_path=" + dir,
		"check_for_updates=0", "use_syslog=0", "check_workers=1",
		"check_external_commands=0", "retain_state_information=0",
		"execute_host_checks=0", "execute_service_checks=0", "enable_notifications=0",
	}
	files := []string{"log_file", "object_cache_file", "status_file", "lock_file", "temp_file", "query_socket"}
	for _, name := range files {
		settings = append(settings, name+"="+filepath.Join(dir, name))
	}
	config := testenv.WriteFile(t, filepath.Join(dir, "nagios.cfg"), []byte(strings.Join(settings, "\n")+"\n"))
	cmd := exec.Command(program, config)
	testenv.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait()
	})
	testenv.Eventually(t, "Nagios to write its status", func() bool {
		_, err := os.Stat(filepath.Join(dir, "status_file"))
		return err == nil
	})
	return config
}

// withLines replaces the settings of config that lines has too.
func withLines(config, lines string) string {
	var kept strings.Builder
	for line := range strings.Lines(config) {
		if name, _, _ := strings.Cut(line, "="); !strings.Contains("\n"+lines, "\n"+name+"=") {
			kept.WriteString(line)
		}
	}
	return kept.String() + lines
}

func TestNagios(t *testing.T) {
	t.Parallel()
	testenv.Installed(t, "/usr/lib/cgi-bin/nagios4", "nagios4-cgi")
	r := newRecipe(t, "Nagios", "nagios.example.com")
	changes := "main_config_file=" + startNagios(t) + "\n" + r.BlockAfter("`/etc/nagios4/cgi.cfg`")
	config := withLines(testenv.ReadFile(t, "/etc/nagios4/cgi.cfg"), changes)
	startFcgiwrap(r, "NAGIOS_CGI_CONFIG="+testenv.WriteFile(t, filepath.Join(r.Dir, "cgi.cfg"), []byte(config)))
	r.Replace(recipe.FPM, programs.StartFPM(t))
	r.Serve()
	status := r.URL + "/cgi-bin/nagios4/status.cgi?host=all"

	zoe := r.SignIn("zoë", "Domain Users", "Operations")
	shows(t, zoe.Follow(zoe.Open(r.URL+"/")), `src="side.php"`)
	shows(t, zoe.Open(r.URL+"/nagios4/side.php"), `href="/cgi-bin/nagios4/status.cgi`)
	shows(t, zoe.Fetch(r.URL+"/nagios4/stylesheets/common.css"), "font-family")
	shows(t, zoe.Open(status), "Logged in as <i>zoë</i>", "mailhost", "webhost")

	bo := r.SignIn("bo", "Operations")
	page := shows(t, bo.Open(status, "Remote-User", "zoë", "X-User", "zoë"), "Logged in as <i>bo</i>", "webhost")
	if strings.Contains(page, "mailhost") {
		t.Error("bo sees a host that he is no contact for")
	}
	expect.RefusedAs(t, r.SignIn("cy", "Domain Users").Open(status), refusal.Forbidden)
	expect.RefusedAs(t, testclient.New(r.Addr()).Fetch(status), refusal.LoginRequired)
}
