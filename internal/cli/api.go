package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
)

// adminFlags locate a running server's admin API.
type adminFlags struct {
	configFlags
	address string
	asJSON  bool
}

func (f *adminFlags) register(cmd *cobra.Command) {
	f.configFlags.register(cmd)
	cmd.Flags().StringVar(&f.address, "address", "",
		"The admin API's address (default: that of --config, else Caddy's default)")
	cmd.Flags().BoolVar(&f.asJSON, "json", false, "Print JSON")
}

// callAdmin sends a request to the admin API, and decodes its answer. It sets f.address if that is not given.
func callAdmin[T any](f *adminFlags, method, uri string, body io.Reader) (answer T, err error) {
	if f.address, err = caddycmd.DetermineAdminAPIAddress(f.address, nil, f.file, f.adapter); err != nil {
		return answer, err
	}
	response, err := caddycmd.AdminAPIRequest(f.address, method, uri, nil, body)
	if err != nil {
		return answer, adminError(f.address, err)
	}
	defer response.Body.Close()
	err = json.NewDecoder(response.Body).Decode(&answer)
	return answer, err
}

// printAnswer prints an answer of the admin API: as JSON with --json, and otherwise by calling asText.
func printAnswer[T any](cmd *cobra.Command, f *adminFlags, answer T, asText func(*cobra.Command, T) error) error {
	if f.asJSON {
		return printJSON(cmd.OutOrStdout(), answer)
	}
	return asText(cmd, answer)
}

// adminError takes the server's own message out of Caddy's error, which has it only as text.
func adminError(address string, err error) error {
	var refused struct{ Error string }
	_, body, _ := strings.Cut(err.Error(), "{")
	if json.Unmarshal([]byte("{"+body), &refused) == nil && refused.Error != "" {
		return errors.New(refused.Error)
	}
	return fmt.Errorf("the admin API at %s: %w; "+
		"start Caddy with this module, or say where it is with --config or --address", address, err)
}
