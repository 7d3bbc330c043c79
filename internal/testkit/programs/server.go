package programs

import (
	"os"
	"os/exec"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// StartServer runs cmd until the test ends, and waits for it to listen on port.
func StartServer(t testing.TB, cmd *exec.Cmd, logFile, port string) {
	t.Helper()
	testenv.Slow(t)
	output, err := os.OpenFile(logFile, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	testenv.Must(t, err)
	defer output.Close()
	cmd.Stdout = output
	cmd.Stderr = output
	testenv.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		if t.Failed() {
			text, _ := os.ReadFile(logFile)
			t.Logf("the server's log ends:\n%s", text[max(0, len(text)-3000):])
		}
	})
	testenv.Eventually(t, "the server to listen", func() bool { return testenv.Listening(port) })
}
