package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
)

const (
	startTimeout = time.Minute
	stopTimeout  = 10 * time.Second
)

// process is a child that listens on addr and leads a process group.
type process struct {
	addr    string
	pid     int
	started time.Time
	logFile string
	exited  chan struct{}
}

// command prepares a child that ends, with its descendants, when ctx does.
func command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	isolate(cmd)
	cmd.Cancel = func() error { return signalGroup(cmd.Process.Pid, syscall.SIGTERM) }
	cmd.WaitDelay = stopTimeout
	return cmd
}

// start runs a program in the lab's folder, and returns once it accepts connections on addr.
func (l *lab) start(ctx context.Context, addr, program string, args ...string) (*process, error) {
	output, err := os.CreateTemp(l.dir, filepath.Base(program)+"-*.log")
	if err != nil {
		return nil, err
	}
	defer output.Close()
	cmd := command(ctx, program, args...)
	cmd.Dir = l.dir
	cmd.Stdout = output
	cmd.Stderr = output
	// No server here needs certificate authorities, and reading the system's at each login
	// would be most of mellon's cost.
	cmd.Env = append(os.Environ(),
		"XDG_DATA_HOME="+l.path("data"),
		"XDG_CONFIG_HOME="+l.path("config"),
		"SSL_CERT_FILE="+os.DevNull)
	p := &process{addr: addr, started: time.Now(), logFile: output.Name(), exited: make(chan struct{})}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p.pid = cmd.Process.Pid
	l.processes = append(l.processes, p)
	go func() {
		_ = cmd.Wait() // an early exit shows as a failure to answer
		close(p.exited)
	}()

	for time.Since(p.started) < startTimeout {
		if conn, err := net.DialTimeout("tcp", addr, time.Second); err == nil {
			return p, conn.Close()
		}
		select {
		case <-p.exited:
			return nil, p.explain(fmt.Errorf("%s did not start", program))
		case <-time.After(2 * time.Millisecond):
		}
	}
	return nil, p.explain(fmt.Errorf("%s did not listen within %s", program, startTimeout))
}

// stop may be called more than once.
func (p *process) stop() {
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		select {
		case <-p.exited:
			return
		default:
			_ = signalGroup(p.pid, signal) // it fails only if the group is gone
		}
		select {
		case <-p.exited:
		case <-time.After(stopTimeout):
		}
	}
}

// explain adds the end of the process's log, which is about to be deleted, to an error that is not nil.
func (p *process) explain(err error) error {
	if err == nil {
		return nil
	}
	text, _ := os.ReadFile(p.logFile)
	return fmt.Errorf("%w\nthe end of %s:\n%s", err, filepath.Base(p.logFile), text[max(0, len(text)-2000):])
}
