package caddysaml

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/cli"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:      "saml",
		Usage:     "<command>",
		Short:     "Sets up, explains and operates SAML single sign-on",
		Long:      "Sets up, explains and operates SAML single sign-on. Every command but import works while the server is running.",
		CobraFunc: func(cmd *cobra.Command) { cli.AddTo(cmd, loadOffline) },
	})
}

// loadOffline neither opens the store nor reads any IdP's metadata.
func loadOffline(ctx caddy.Context, config json.RawMessage) (*cli.Offline, error) {
	a := new(App)
	if err := caddy.StrictUnmarshalJSON(config, a); err != nil {
		return nil, fmt.Errorf("the saml app: %w", err)
	}
	if err := a.prepare(); err != nil {
		return nil, err
	}
	readStore := func() (store.Reader, error) {
		module, err := a.loadStore(ctx)
		if err != nil {
			return nil, err
		}
		return module.read()
	}
	return &cli.Offline{Setup: a.setup, Pairs: a.pairs, ReadStore: readStore, OpenRedis: func() (*redisstore.Store, error) {
		module, err := a.loadStore(ctx)
		if err != nil {
			return nil, err
		}
		redis, ok := module.(*RedisStore)
		if !ok {
			return nil, errors.New("the configuration has no `store redis`; name the one that the nodes will run")
		}
		return redisstore.Open(redis.config)
	}}, nil
}
