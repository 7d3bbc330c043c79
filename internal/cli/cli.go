// Package cli is `caddy saml` and its commands.
package cli

import (
	"encoding/json"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/cli/demo"
)

// AddTo makes cmd the parent of the commands.
func AddTo(cmd *cobra.Command, load Loader) {
	// Without these, a misspelled command would print the help and succeed.
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	cmd.AddCommand(
		demo.Command(),
		checkCommand(load),
		explainCommand(load),
		metadataCommand(load),
		peopleCommand(),
		sessionsCommand(),
		revokeCommand(),
		forgetCommand(),
		rescueCommand(),
		importCommand(load),
	)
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

func printJSON[T any](w io.Writer, v T) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(v)
}
