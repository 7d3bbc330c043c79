package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/review"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
)

// Offline is a configuration that is read but not run.
type Offline struct {
	Links    *sso.Links
	Sessions sso.SessionOptions
	// Connections lack their IdPs and SCIM tokens, so that a command can go on where one cannot be read.
	Connections *connection.Snapshot
	// ReadIdP reads the files that describe the IdP of a connection, but not its metadata.
	ReadIdP func(name string) (connection.IdP, error)
	// CheckSCIMTokens reads the tokens of all connections, and says what is wrong with one.
	CheckSCIMTokens func() error
	// Pairs is empty if the key pair is the generated one.
	Pairs []keys.Pair
	// OpenRedis opens the store, unless that is a file.
	OpenRedis func() (*redisstore.Store, error)
	// ReadStore opens the store to look into it. It also returns the path of a file store, even if that fails.
	ReadStore func() (s store.Reader, path string, err error)

	// admin locates the admin API. It is nil if that is off.
	admin   *adminFlags
	storage keys.Storage
	// hasDefaultStorage is whether storage is the data directory of the user who runs the command.
	hasDefaultStorage bool
	routes            review.Routes
}

// Loader checks the JSON of the saml app.
type Loader func(caddy.Context, json.RawMessage) (*Offline, error)

// configFlags locate a configuration.
type configFlags struct{ file, adapter string }

func (f *configFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&f.file, "config", "c", "", "Configuration file (default: ./Caddyfile)")
	cmd.Flags().StringVarP(&f.adapter, "adapter", "a", "", "Name of the config adapter")
}

// load reads and checks the configuration. It opens no store, and reads no IdP's metadata.
func (f *configFlags) load(loader Loader) (*Offline, error) {
	// Caddy would report on its own loading, between the lines of ours.
	onlyErrors := &caddy.CustomLog{BaseLog: caddy.BaseLog{Level: "ERROR"}}
	quiet := &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": onlyErrors}}
	if _, err := caddy.ProvisionContext(&caddy.Config{Logging: quiet}); err != nil {
		return nil, err
	}
	data, _, _, err := caddycmd.LoadConfig(f.file, f.adapter)
	if err != nil {
		return nil, err
	}
	if len(data) == 0 {
		return nil, errors.New("there is no Caddyfile here; name the configuration with --config")
	}
	var config caddy.Config
	if err := json.Unmarshal(caddy.RemoveMetaFields(data), &config); err != nil {
		return nil, err
	}
	if config.AppsRaw["saml"] == nil {
		return nil, errors.New("the configuration has no `saml` global option")
	}
	ctx, err := caddy.ProvisionContext(&caddy.Config{Logging: quiet, StorageRaw: config.StorageRaw})
	if err != nil {
		return nil, err
	}
	o, err := loader(ctx, config.AppsRaw["saml"])
	if err != nil {
		return nil, err
	}
	o.admin = adminOf(config.Admin)
	o.storage = ctx.Storage()
	o.hasDefaultStorage = config.StorageRaw == nil
	o.routes, err = routesOf(&config)
	return o, err
}

// adminOf locates the admin API of a configuration. It returns nil if that is off.
func adminOf(config *caddy.AdminConfig) *adminFlags {
	switch {
	case config != nil && config.Disabled:
		return nil
	case config != nil && config.Listen != "":
		return &adminFlags{address: caddy.NewReplacer().ReplaceKnown(config.Listen, "")}
	}
	return &adminFlags{address: caddy.DefaultAdminListen}
}

// connection returns the connection with that name or, for "", the only one.
func (o *Offline) connection(name string) (*connection.Connection, error) {
	var names []string
	for _, c := range o.Connections.All() {
		names = append(names, c.Name)
	}
	if name == "" && len(names) == 1 {
		name = names[0]
	}
	if c := o.Connections.Named(name); c != nil {
		return c, nil
	}
	problem := fmt.Sprintf("there is no connection %q", name)
	if name == "" {
		problem = fmt.Sprintf("there are %d connections", len(names))
	}
	return nil, fmt.Errorf("%s; give --connection one of %.60q", problem, names[:min(len(names), 20)])
}

// readKeys sets o.Pairs to the generated pair, if none is configured and one has been generated. It makes none.
func (o *Offline) readKeys(ctx context.Context) error {
	if len(o.Pairs) > 0 {
		return nil
	}
	pair, err := keys.Load(ctx, o.storage)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	o.Pairs = []keys.Pair{pair}
	return nil
}

// newSource returns the source of a connection's metadata, which is yet to be loaded.
func (o *Offline) newSource(c *connection.Connection) (*idp.Source, error) {
	described, err := o.ReadIdP(c.Name)
	if err != nil {
		return nil, err
	}
	return connection.Sources{Cache: o.storage}.New(c, described)
}

// readMetadata reads or fetches a connection's metadata. It also returns the source, unless that cannot be made.
func (o *Offline) readMetadata(ctx context.Context, c *connection.Connection) (*idp.Metadata, *idp.Source, error) {
	source, err := o.newSource(c)
	if err != nil {
		return nil, nil, err
	}
	if err := source.Load(ctx); err != nil {
		return nil, source, err
	}
	metadata, err := source.Get(ctx)
	return metadata, source, err
}
