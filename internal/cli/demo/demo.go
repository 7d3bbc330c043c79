// Package demo runs the real module in front of a sample app, with built-in IdPs.
//
// It reaches the module only as an operator would, through a Caddyfile.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/caddyserver/caddy/v2"
	"github.com/spf13/cobra"
)

// Command returns `caddy saml demo`.
func Command() *cobra.Command {
	var port int
	cmd := &cobra.Command{
		Use:   "demo [--port <port>]",
		Short: "Runs a sample app behind SAML, with built-in IdPs",
		Long: `Runs a sample app behind SAML, with three built-in IdPs and sample users.

It listens on loopback only. Its keys, sessions and log are kept in a temporary
folder, which is removed when it stops.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
			defer stop()
			return run(ctx, port, cmd.OutOrStdout())
		},
	}
	cmd.Flags().IntVarP(&port, "port", "p", 8080, "The port on localhost")
	return cmd
}

const banner = `
The demo is running. Open

    %s

Caddyfile: %s
Log:       %s

Press Ctrl-C to stop it and remove those files.
`

// run serves the demo until ctx ends.
func run(ctx context.Context, port int, out io.Writer) (err error) {
	// Holding the port keeps the system from giving it to one of the other servers.
	front, err := reserve(port)
	if err != nil {
		return err
	}
	defer front.release()

	dir, err := os.MkdirTemp("", "caddy-saml-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	s := &site{Origin: originOf(port), Port: port, Bind: front.addresses, Dir: dir}
	var backends servers
	defer backends.close()
	if err := s.startBackends(&backends); err != nil {
		return err
	}

	front.release()
	if err := s.startCaddy(); err != nil {
		return err
	}
	fmt.Fprintf(out, banner, s.Origin, s.caddyfilePath(), filepath.Join(dir, logFile))
	<-ctx.Done()
	return caddy.Stop()
}

// site is one run of the demo. Its exported fields are for the templates.
type site struct {
	// Origin is where Caddy is, as browsers write it.
	Origin string
	Port   int
	// Bind lists the loopback addresses that Caddy listens on.
	Bind []string
	// Dir holds all state.
	Dir string
	// Upstream is the sample app's address.
	Upstream string
	// These are the tenants' IdPs.
	Initech, Acme, Globex *provider
	// Caddyfile is the text that Caddy runs.
	Caddyfile string
}

// Providers lists the IdPs.
func (s *site) Providers() []*provider { return []*provider{s.Initech, s.Acme, s.Globex} }

func originOf(port int) string {
	if port == 80 {
		return "http://localhost"
	}
	return fmt.Sprintf("http://localhost:%d", port)
}

// startBackends starts the IdPs and the sample app, and completes s before any of them can read it.
func (s *site) startBackends(group *servers) (err error) {
	if s.Initech, err = startProvider(group, initech, s.Origin); err != nil {
		return err
	}
	if s.Acme, err = startProvider(group, acme, s.Origin); err != nil {
		return err
	}
	if s.Globex, err = startProvider(group, globex, s.Origin); err != nil {
		return err
	}
	listener, err := group.listen()
	if err != nil {
		return err
	}
	s.Upstream = listener.Addr().String()
	if s.Caddyfile, err = s.renderCaddyfile(); err != nil {
		return err
	}
	group.serve(listener, &app{site: s, verifier: newVerifier(s.Origin)})
	return nil
}
