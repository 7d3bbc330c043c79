package demo

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"text/template"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
)

const logFile = "caddy.log"

func (s *site) caddyfilePath() string { return filepath.Join(s.Dir, "Caddyfile") }

func (s *site) renderCaddyfile() (string, error) {
	// The backticks keep a path with spaces or backslashes in one piece.
	state := func(name string) string { return "`" + filepath.Join(s.Dir, name) + "`" }
	functions := template.FuncMap{"state": state, "logFile": func() string { return logFile }}
	t, err := template.New("Caddyfile.tmpl").Funcs(functions).ParseFS(files, "templates/Caddyfile.tmpl")
	if err != nil {
		return "", err
	}
	var text strings.Builder
	err = t.Execute(&text, s)
	return text.String(), err
}

// startCaddy saves the Caddyfile and runs it.
func (s *site) startCaddy() error {
	path := s.caddyfilePath()
	if err := os.WriteFile(path, []byte(s.Caddyfile), 0o600); err != nil {
		return err
	}
	// Until the Caddyfile's log is open, Caddy reports to the terminal.
	onlyErrors := &caddy.CustomLog{BaseLog: caddy.BaseLog{Level: "ERROR"}}
	quiet := &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": onlyErrors}}
	if _, err := caddy.ProvisionContext(&caddy.Config{Logging: quiet}); err != nil {
		return err
	}
	adapter := caddyconfig.GetAdapter("caddyfile")
	config, _, err := adapter.Adapt([]byte(s.Caddyfile), map[string]any{"filename": path})
	if err == nil {
		err = caddy.Load(config, true)
	}
	if err != nil {
		return fmt.Errorf("starting Caddy on port %d: %w", s.Port, err)
	}
	return nil
}
