package programs

import (
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// StartFPM runs php-fpm, with no php.ini and so no extensions, until the test ends. It returns its address.
func StartFPM(t testing.TB) string {
	t.Helper()
	return startFPM(t, "", "--no-php-ini")
}

// StartFPMWithExtensions is StartFPM with the system's php.ini. poolSettings are added to those of the pool.
func StartFPMWithExtensions(t testing.TB, poolSettings string) string {
	t.Helper()
	return startFPM(t, poolSettings)
}

func startFPM(t testing.TB, poolSettings string, flags ...string) string {
	t.Helper()
	name := "php-fpm"
	if versions, _ := filepath.Glob("/usr/sbin/php-fpm[0-9]*"); versions != nil { // as Debian names it
		name = filepath.Base(versions[len(versions)-1])
	}
	program := testenv.Program(t, name)
	dir := t.TempDir()
	port := testenv.FreePort(t)
	log := filepath.Join(dir, "fpm.log")
	config := testenv.WriteFile(t, filepath.Join(dir, "fpm.conf"), []byte(`[global]
error_log = `+log+`
[www]
listen = 127.0.0.1:`+port+`
pm = static
pm.max_children = 6
`+poolSettings+"\n"))
	cmd := exec.Command(program, append(flags, "--nodaemonize", "--allow-to-run-as-root", "--fpm-config", config)...)
	StartServer(t, cmd, log, port)
	// A master that is killed leaves its workers running.
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_, _ = cmd.Process.Wait()
	})
	return "127.0.0.1:" + port
}
