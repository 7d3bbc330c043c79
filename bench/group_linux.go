package main

import (
	"os/exec"
	"syscall"
)

// isolate gives cmd a process group, by which its descendants are measured and
// stopped, and has the kernel end it even if the benchmark is killed.
func isolate(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
}

func signalGroup(leader int, signal syscall.Signal) error { return syscall.Kill(-leader, signal) }
