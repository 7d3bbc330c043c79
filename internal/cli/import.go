package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
)

func importCommand(load Loader) *cobra.Command {
	var config configFlags
	cmd := &cobra.Command{
		Use:   "import --config <file> <sessions.db>",
		Short: "Copies a file store into the configuration's Redis store",
		Long: "Copies a file store, or a back-up of one, into the configuration's Redis store, which must be unused. " +
			"The file is not changed. Stop the server that uses it first: what happens there later is not copied.",
		Args: oneFile("name one file: the file store, which by default is saml/sessions.db in Caddy's data directory"),
		RunE: func(cmd *cobra.Command, args []string) error {
			o, err := config.load(load)
			if err != nil {
				return err
			}
			target, err := o.OpenRedis()
			if err != nil {
				return err
			}
			defer target.Close()
			count, err := importFile(cmd.Context(), args[0], target)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(),
				"Imported sessions: %d. Access tokens: %d. People with stored grants: %d. Provisioned users: %d.\n",
				count.Sessions, count.Tokens, count.Standings, count.Provisioned)
			return err
		},
	}
	config.register(cmd)
	return cmd
}

// importFile copies the file store at path into target. A failure may leave part of it there.
func importFile(ctx context.Context, path string, target *redisstore.Store) (people.Imported, error) {
	// A permission that is missed later would leave a partial copy.
	if _, err := target.Check(ctx); err != nil {
		return people.Imported{}, fmt.Errorf("the store cannot be used: %w", err)
	}
	began := false
	count, err := people.Import(ctx, target, time.Now(), func(each func(store.Op) error) error {
		return boltstore.Export(path, time.Now(), func(op store.Op) error {
			began = true
			return each(op)
		})
	})
	if errors.Is(err, people.ErrInUse) || err != nil && began {
		return people.Imported{}, fmt.Errorf("importing into Redis: %w; "+
			"to start again, choose a new key_prefix, or delete the keys that have this one", err)
	}
	if err != nil {
		return people.Imported{}, err
	}
	// With its format version on record, the first node does not take the store for a new one.
	return count, target.Upgrade(ctx)
}
