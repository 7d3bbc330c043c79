package cli

import (
	"net/http"
	"net/url"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/cli/report"
	"github.com/caddysaml/caddy-saml/internal/store/folder"
)

func peopleCommand() *cobra.Command {
	var api adminFlags
	cmd := &cobra.Command{
		Use:   "people [--connection <name>] [--search <text>] [--json]",
		Short: "Lists the people whom the running server knows, a page at a time",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			query := url.Values{}
			for _, name := range []string{"connection", "search", "cursor", "limit"} {
				query.Set(name, cmd.Flags().Lookup(name).Value.String())
			}
			page, err := callAdmin[admin.PeoplePage](&api, http.MethodGet, "/saml/people?"+query.Encode(), nil)
			if err != nil {
				return err
			}
			return printAnswer(cmd, &api, page, printPeople)
		},
	}
	api.register(cmd)
	cmd.Flags().String("connection", "", "Only the people of this connection, which need not be configured any more")
	cmd.Flags().String("search", "", "Only those whose subject, address or name has this text, in any case")
	cmd.Flags().String("cursor", "", "Where to go on, as the page before says")
	cmd.Flags().Int("limit", 100, "The most people on the page, up to "+strconv.Itoa(admin.MaxPage))
	return cmd
}

func printPeople(cmd *cobra.Command, page admin.PeoplePage) error {
	table := report.NewTable(cmd.OutOrStdout())
	table.Row("SUBJECT", "ADDRESS", "NAME", "STATE", "LAST LOGIN", "SESSIONS", "TOKENS")
	for _, p := range page.People {
		table.Row(p.Subject, p.Email, p.Name, p.State, p.LastLogin, strconv.Itoa(p.Sessions), strconv.Itoa(p.Tokens))
	}
	err := table.Flush()
	if page.Next != "" {
		cmd.PrintErrln("For the next page, add --cursor", folder.Quote(page.Next))
	}
	return err
}
