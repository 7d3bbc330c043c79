package main

import (
	"archive/zip"
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"
	"strings"
)

// buildCaddy builds bench/caddy of the module that dir is in.
func (l *lab) buildCaddy(ctx context.Context, dir, binary string) error {
	log.Printf("building %s", binary)
	const mainPackage = "github.com/caddysaml/caddy-saml/bench/caddy"
	build := command(ctx, "go", "build", "-ldflags=-s -w", "-o", binary, mainPackage)
	build.Dir = dir
	build.Env = append(os.Environ(), "GOTMPDIR="+l.dir)
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("building Caddy, which works only inside the checkout: %w\n%s", err, out)
	}
	return nil
}

// buildRelease builds the commit that -release names in the same way as this one, and sets l.releasedCaddy.
func (l *lab) buildRelease(ctx context.Context) error {
	checkout, err := output(command(ctx, "git", "rev-parse", "--show-toplevel"))
	if err != nil {
		return err
	}
	git := command(ctx, "git", "archive", "--format=zip", "--end-of-options", l.release)
	git.Dir = strings.TrimSpace(string(checkout))
	data, err := output(git)
	if err != nil {
		return err
	}
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return err
	}
	source := l.path("release")
	if err := os.CopyFS(source, archive); err != nil {
		return err
	}
	l.releasedCaddy = l.path("released-caddy")
	return l.buildCaddy(ctx, source, l.releasedCaddy)
}

// output runs cmd and returns what it printed. An error includes what it wrote to stderr.
func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return out, nil
}
