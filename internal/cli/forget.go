package cli

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/admin"
)

func forgetCommand() *cobra.Command {
	var api adminFlags
	var all bool
	cmd := &cobra.Command{
		Use:   "forget --subject <s> | --email <address> | --connection <name> [--all]",
		Short: "Erases a person, or all the people of a connection",
		Long: "Erases sessions, access tokens, attributes, stored grants and invitations, which cannot be undone. " +
			"A site manager's removal and a SCIM deactivation are kept, unless --all is given. " +
			"With --connection alone, the name is then free for another IdP.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			query := selection(cmd)
			if len(query) != 1 && !query.Has("email") {
				return errors.New("say what to forget: one of --subject, --email and --connection")
			}
			if all {
				query.Set("all", "true")
			}
			count, err := callAdmin[admin.Forgotten](&api, http.MethodDelete, "/saml/people?"+query.Encode(), nil)
			if err != nil {
				return err
			}
			return printAnswer(cmd, &api, count, func(cmd *cobra.Command, count admin.Forgotten) error {
				return printForgotten(cmd, count, all)
			})
		},
	}
	api.register(cmd)
	cmd.Flags().String("subject", "", "The person, as CONNECTION|user")
	cmd.Flags().String("email", "", "Everyone with this address or, with --connection, only there")
	cmd.Flags().String("connection", "", "The connection, which need not be configured any more")
	cmd.Flags().BoolVar(&all, "all", false,
		"Also erase what denies: a removed site manager can then be one again, and a deactivated user sign in")
	return cmd
}

// printForgotten says what was erased, and what was kept. all is the flag --all.
func printForgotten(cmd *cobra.Command, count admin.Forgotten, all bool) error {
	_, err := fmt.Fprintf(cmd.OutOrStdout(),
		"People erased: %d. Sessions: %d. Access tokens: %d. Stored grants: %d. Invitations and proposals: %d.\n",
		count.People, count.Sessions, count.Tokens, count.Grants, count.Invitations)
	if count == (admin.Forgotten{}) {
		cmd.PrintErrln(nothingFound)
	}
	if all {
		cmd.PrintErrln("Any removal or deactivation is lifted too: what the IdP sends counts again.")
	} else if count.Provisioned && err == nil {
		_, err = fmt.Fprintln(cmd.OutOrStdout(),
			"Their SCIM user keeps its identifiers and whether it is active; --all erases those too.")
	}
	return err
}
