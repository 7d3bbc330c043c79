package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/admin"
)

func rescueCommand() *cobra.Command {
	var api adminFlags
	var request admin.RescueRequest
	cmd := &cobra.Command{
		Use:   "rescue --user <u> --role <r> [--org <o>] [--origin <origin>]",
		Short: "Prints a single-use link that signs in without the IdP",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("org") && request.Org == "" {
				return errors.New("--org is empty; leave it out to give the role everywhere")
			}
			body, err := json.Marshal(request)
			if err != nil {
				return err
			}
			link, err := callAdmin[admin.RescueLink](&api, http.MethodPost, "/saml/rescue", bytes.NewReader(body))
			if err != nil {
				return err
			}
			return printAnswer(cmd, &api, link, printRescueLink)
		},
	}
	api.register(cmd)
	cmd.Flags().StringVar(&request.User, "user", "", "The X-User of the session")
	cmd.Flags().StringVar(&request.Org, "org", "", "The organization (default: all)")
	cmd.Flags().StringVar(&request.Role, "role", "", "The role")
	cmd.Flags().StringVar(&request.Origin, "origin", "", "The site to sign in to (default: the url option)")
	return cmd
}

// printRescueLink puts only the link on standard output, so that a script can take it.
func printRescueLink(cmd *cobra.Command, link admin.RescueLink) error {
	cmd.PrintErrf("This link works once, until %s, and opens a session of one hour:\n", link.Expires)
	_, err := fmt.Fprintln(cmd.OutOrStdout(), link.URL)
	return err
}
