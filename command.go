package caddysaml

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/cli"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "saml",
		Usage: "<command>",
		Short: "Sets up, explains and operates SAML single sign-on",
		Long: "Sets up, explains and operates SAML single sign-on. " +
			"Every command but import works while the server is running.",
		CobraFunc: func(cmd *cobra.Command) { cli.AddTo(cmd, loadOffline) },
	})
}

// loadOffline checks the JSON of the saml app, for the commands. It opens no store, and reads no IdP's metadata.
func loadOffline(ctx caddy.Context, config json.RawMessage) (*cli.Offline, error) {
	a := new(App)
	if err := caddy.StrictUnmarshalJSON(config, a); err != nil {
		return nil, fmt.Errorf("the saml app: %w", err)
	}
	var err error
	a.setup, err = a.check()
	if err != nil {
		return nil, err
	}
	if err := a.readPagesAndKeys(); err != nil {
		return nil, err
	}
	return &cli.Offline{
		Links:           a.setup.Links,
		Sessions:        a.setup.Sessions,
		Connections:     a.setup.configured,
		Pairs:           a.pairs,
		ReadIdP:         func(name string) (connection.IdP, error) { return a.Connections[name].readIdP() },
		CheckSCIMTokens: a.checkSCIMTokens,
		ReadStore:       func() (store.Reader, string, error) { return a.readStore(ctx) },
		OpenRedis:       func() (*redisstore.Store, error) { return a.openRedis(ctx) },
	}, nil
}

// readStore opens the configured store to look into it. It makes no file.
// It also returns the path of a file store, even if that cannot be opened.
func (a *App) readStore(ctx caddy.Context) (s store.Reader, path string, err error) {
	module, err := a.loadStore(ctx)
	if err != nil {
		return nil, "", err
	}
	if file, ok := module.(*FileStore); ok {
		path = file.Path
	}
	s, err = module.read()
	return s, path, err
}

// openRedis opens the configured store, which must be Redis.
func (a *App) openRedis(ctx caddy.Context) (*redisstore.Store, error) {
	module, err := a.loadStore(ctx)
	if err != nil {
		return nil, err
	}
	redis, ok := module.(*RedisStore)
	if !ok {
		return nil, errors.New("the configuration has no `store redis`; name the one that the nodes will run")
	}
	return redisstore.Open(redis.config)
}
