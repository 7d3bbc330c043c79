// Package cli is `caddy saml` and its commands.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/cli/demo"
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
	// ReadStore opens the store to look into it.
	ReadStore func() (store.Reader, error)

	// admin locates the admin API. It is nil if that is off.
	admin   *adminFlags
	storage keys.Storage
	routes  review.Routes
}

// Loader checks the JSON of the saml app.
type Loader func(caddy.Context, json.RawMessage) (*Offline, error)

// AddTo makes cmd the parent of the commands.
func AddTo(cmd *cobra.Command, load Loader) {
	// Without these, a misspelled command would print the help and succeed.
	cmd.Args, cmd.RunE = cobra.NoArgs, func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	cmd.AddCommand(demo.Command(), checkCommand(load), explainCommand(load), metadataCommand(load), sessionsCommand(), revokeCommand(), forgetCommand(), rescueCommand(), importCommand(load))
}

// configFlags locate a configuration.
type configFlags struct{ file, adapter string }

func (f *configFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&f.file, "config", "c", "", "Configuration file (default: ./Caddyfile)")
	cmd.Flags().StringVarP(&f.adapter, "adapter", "a", "", "Name of the config adapter")
}

// oneFile demands exactly one argument, and says usage otherwise.
func oneFile(usage string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) != 1 {
			return errors.New(usage)
		}
		return nil
	}
}

// load neither opens the store nor reads any IdP's metadata.
func (f *configFlags) load(loader Loader) (*Offline, error) {
	// Caddy would report on its own loading, between the lines of ours.
	quiet := &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": {BaseLog: caddy.BaseLog{Level: "ERROR"}}}}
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
	if config.Admin == nil || !config.Admin.Disabled {
		o.admin = &adminFlags{address: caddy.DefaultAdminListen}
		if config.Admin != nil && config.Admin.Listen != "" {
			o.admin.address = caddy.NewReplacer().ReplaceKnown(config.Admin.Listen, "")
		}
	}
	o.storage = ctx.Storage()
	o.routes, err = routesOf(&config)
	return o, err
}

// connection takes "" for the only one.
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

// readKeys takes the generated pair if there is one, and makes none.
func (o *Offline) readKeys(ctx context.Context) error {
	if len(o.Pairs) > 0 {
		return nil
	}
	pair, err := keys.Load(ctx, o.storage)
	if err == nil {
		o.Pairs = []keys.Pair{pair}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// newSource returns the source of a connection's metadata, which is yet to be loaded.
func (o *Offline) newSource(c *connection.Connection) (*idp.Source, error) {
	described, err := o.ReadIdP(c.Name)
	if err != nil {
		return nil, err
	}
	return connection.Sources{Cache: o.storage}.New(c.Name, described, c.AllowWeakCrypto)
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

func printJSON[T any](w io.Writer, v T) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(v)
}
