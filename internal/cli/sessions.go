package cli

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/cli/report"
)

// selectors are the flags that say whose records are meant. The admin API's parameters have the same names.
var selectors = []struct{ flag, help string }{
	{flag: "session", help: "Only the session with this ID"},
	{flag: "subject", help: "Only the sessions of CONNECTION|user"},
	{flag: "email", help: "Only the sessions of everyone with this address"},
	{flag: "connection", help: "Only the sessions from this connection"},
}

func registerSelectors(cmd *cobra.Command) {
	for _, s := range selectors {
		cmd.Flags().String(s.flag, "", s.help)
	}
}

// selection returns the selectors that were given, as a query. One that is empty stays, for the server to refuse.
func selection(cmd *cobra.Command) url.Values {
	query := url.Values{}
	for _, s := range selectors {
		if flag := cmd.Flags().Lookup(s.flag); flag != nil && flag.Changed {
			query.Set(s.flag, flag.Value.String())
		}
	}
	return query
}

func sessionsCommand() *cobra.Command {
	var api adminFlags
	cmd := &cobra.Command{
		Use:   "sessions [--subject <s>] [--email <address>] [--connection <name>] [--session <id>] [--json]",
		Short: "Lists the sessions of the running server",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			all, err := fetchSessions(&api, selection(cmd))
			if err != nil {
				return err
			}
			return printAnswer(cmd, &api, all, printSessions)
		},
	}
	api.register(cmd)
	registerSelectors(cmd)
	return cmd
}

// fetchSessions joins all the pages that query selects into one. It changes query.
func fetchSessions(api *adminFlags, query url.Values) (admin.SessionPage, error) {
	all := admin.SessionPage{Sessions: []admin.SessionInfo{}}
	query.Set("limit", strconv.Itoa(admin.MaxPage))
	for {
		page, err := callAdmin[admin.SessionPage](api, http.MethodGet, "/saml/sessions?"+query.Encode(), nil)
		if err != nil {
			return admin.SessionPage{}, err
		}
		all.Sessions = append(all.Sessions, page.Sessions...)
		if page.Next == "" {
			return all, nil
		}
		query.Set("cursor", page.Next)
	}
}

func printSessions(cmd *cobra.Command, page admin.SessionPage) error {
	table := report.NewTable(cmd.OutOrStdout())
	table.Row("SESSION", "SUBJECT", "ADDRESS", "SINCE", "UNTIL", "BROWSER")
	for _, s := range page.Sessions {
		table.Row(s.ID, strings.Join(s.Subjects, " "), s.Email, s.Created, s.Expires, s.Agent)
	}
	return table.Flush()
}

const nothingFound = "Nothing was found under that name. " +
	"If someone should have been, look for them with `caddy saml people --search`."

func revokeCommand() *cobra.Command {
	var api adminFlags
	cmd := &cobra.Command{
		Use:   "revoke --subject <s> | --email <address> | --connection <name> | --session <id>",
		Short: "Ends sessions, and deletes a subject's or connection's access tokens and invitations",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			query := selection(cmd)
			if len(query) == 0 {
				return errors.New("say what to revoke: --subject, --email, --connection or --session")
			}
			count, err := callAdmin[admin.Revoked](&api, http.MethodDelete, "/saml/sessions?"+query.Encode(), nil)
			if err != nil {
				return err
			}
			return printAnswer(cmd, &api, count, printRevoked)
		},
	}
	api.register(cmd)
	registerSelectors(cmd)
	return cmd
}

func printRevoked(cmd *cobra.Command, count admin.Revoked) error {
	text := fmt.Sprintf("Sessions ended: %d. Access tokens deleted: %d.\n", count.Sessions, count.Tokens)
	if count.Invitations > 0 {
		text += fmt.Sprintf("Invitations and proposals withdrawn: %d.\n", count.Invitations)
	}
	_, err := fmt.Fprint(cmd.OutOrStdout(), text)
	if count == (admin.Revoked{}) {
		cmd.PrintErrln(nothingFound)
	}
	return err
}
