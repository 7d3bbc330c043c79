package programs

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const nginxPreamble = `daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events {}
http {
access_log off;
`

// StartNginx runs nginx in one process, with servers as the content of its http block.
// It waits for nginx to listen on port.
func StartNginx(t testing.TB, port, servers string) {
	t.Helper()
	program := testenv.Program(t, "nginx")
	dir := t.TempDir()
	var config strings.Builder
	config.WriteString(nginxPreamble)
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		fmt.Fprintf(&config, "%s_temp_path %[1]s;\n", kind)
	}
	config.WriteString(servers + "}\n")
	file := testenv.WriteFile(t, filepath.Join(dir, "nginx.conf"), []byte(config.String()))
	StartServer(t, exec.Command(program, "-p", dir, "-c", file), filepath.Join(dir, "nginx.log"), port)
}
