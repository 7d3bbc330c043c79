//go:build !linux

package main

import (
	"errors"
	"os/exec"
	"syscall"
)

func isolate(*exec.Cmd) {}

func signalGroup(int, syscall.Signal) error { return errors.ErrUnsupported }
