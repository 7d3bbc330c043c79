package programs

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// LimitProcess sets a resource limit of the running node, as an option of prlimit.
func (n *Node) LimitProcess(option string) {
	n.T.Helper()
	prlimit := exec.Command(testenv.Program(n.T, "prlimit"), "--pid", strconv.Itoa(n.Process.Process.Pid), option)
	if out, err := prlimit.CombinedOutput(); err != nil {
		n.T.Fatalf("prlimit: %v: %s", err, out)
	}
}

// PeakMiB is the most memory that the node has had resident.
func (n *Node) PeakMiB() int {
	n.T.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.Process.Process.Pid))
	testenv.Must(n.T, err)
	kiB, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	testenv.Must(n.T, err)
	return kiB >> 10
}
