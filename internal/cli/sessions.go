package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/cli/report"
)

// adminFlags locate a running server's admin API.
type adminFlags struct {
	configFlags
	address string
	asJSON  bool
}

func (f *adminFlags) register(cmd *cobra.Command) {
	f.configFlags.register(cmd)
	cmd.Flags().StringVar(&f.address, "address", "", "The admin API's address (default: that of --config, else Caddy's default)")
	cmd.Flags().BoolVar(&f.asJSON, "json", false, "Print JSON")
}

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

// showAdmin prints the answer to a call: with --json as that, and otherwise by show.
func showAdmin[T any](cmd *cobra.Command, f *adminFlags, method, uri string, body io.Reader, show func(T) error) error {
	answer, err := callAdmin[T](f, method, uri, body)
	switch {
	case err != nil:
		return err
	case f.asJSON:
		return printJSON(cmd.OutOrStdout(), answer)
	}
	return show(answer)
}

// adminError takes the server's own message out of Caddy's error, which has it only as text.
func adminError(address string, err error) error {
	var refused struct{ Error string }
	if _, body, _ := strings.Cut(err.Error(), "{"); json.Unmarshal([]byte("{"+body), &refused) == nil && refused.Error != "" {
		return errors.New(refused.Error)
	}
	return fmt.Errorf("the admin API at %s: %w; start Caddy with this module, or say where it is with --config or --address", address, err)
}

var selectors = []struct{ flag, help string }{
	{"session", "Only the session with this ID"},
	{"subject", "Only the sessions of CONNECTION|user"},
	{"connection", "Only the sessions from this connection"},
}

// selection passes on a flag that is set but empty, for the server to refuse.
func selection(cmd *cobra.Command) url.Values {
	query := url.Values{}
	for _, s := range selectors {
		if flag := cmd.Flags().Lookup(s.flag); flag != nil && flag.Changed {
			query.Set(s.flag, flag.Value.String())
		}
	}
	return query
}

func selecting(cmd *cobra.Command, api *adminFlags) *cobra.Command {
	api.register(cmd)
	for _, s := range selectors {
		cmd.Flags().String(s.flag, "", s.help)
	}
	cmd.Args = cobra.NoArgs
	return cmd
}

func sessionsCommand() *cobra.Command {
	var api adminFlags
	return selecting(&cobra.Command{
		Use:   "sessions [--subject <s>] [--connection <name>] [--session <id>] [--json]",
		Short: "Lists the sessions of the running server",
		RunE: func(cmd *cobra.Command, _ []string) error {
			query, all := selection(cmd), admin.SessionPage{Sessions: []admin.SessionInfo{}}
			query.Set("limit", strconv.Itoa(admin.MaxPage))
			for more := true; more; {
				page, err := callAdmin[admin.SessionPage](&api, http.MethodGet, "/saml/sessions?"+query.Encode(), nil)
				if err != nil {
					return err
				}
				all.Sessions, more = append(all.Sessions, page.Sessions...), page.Next != ""
				query.Set("cursor", page.Next)
			}
			if api.asJSON {
				return printJSON(cmd.OutOrStdout(), all)
			}
			table := report.NewTable(cmd.OutOrStdout())
			table.Row("SESSION", "SUBJECT", "SINCE", "UNTIL", "BROWSER")
			for _, s := range all.Sessions {
				table.Row(s.ID, strings.Join(s.Subjects, " "), s.Created, s.Expires, s.Agent)
			}
			return table.Flush()
		},
	}, &api)
}

const nothingFound = "Nothing was found under that name. If someone should have been, compare it with `caddy saml sessions`."

func revokeCommand() *cobra.Command {
	var api adminFlags
	return selecting(&cobra.Command{
		Use:   "revoke --subject <s> | --connection <name> | --session <id>",
		Short: "Ends sessions, and deletes a subject's or connection's access tokens and invitations",
		RunE: func(cmd *cobra.Command, _ []string) error {
			query := selection(cmd)
			if len(query) == 0 {
				return errors.New("say what to revoke: --subject, --connection or --session")
			}
			return showAdmin(cmd, &api, http.MethodDelete, "/saml/sessions?"+query.Encode(), nil, func(count admin.Revoked) error {
				_, err := fmt.Fprintf(cmd.OutOrStdout(), "Sessions ended: %d. Access tokens deleted: %d.\n", count.Sessions, count.Tokens)
				if count.Sessions+count.Tokens+count.Invitations == 0 {
					cmd.PrintErrln(nothingFound)
				}
				if count.Invitations > 0 && err == nil {
					_, err = fmt.Fprintf(cmd.OutOrStdout(), "Invitations and proposals withdrawn: %d.\n", count.Invitations)
				}
				return err
			})
		},
	}, &api)
}

func rescueCommand() *cobra.Command {
	var api adminFlags
	var in admin.RescueRequest
	cmd := &cobra.Command{
		Use:   "rescue --user <u> --role <r> [--org <o>] [--origin <origin>]",
		Short: "Prints a single-use link that signs in without the IdP",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("org") && in.Org == "" {
				return errors.New("--org is empty; leave it out to give the role everywhere")
			}
			body, err := json.Marshal(in)
			if err != nil {
				return err
			}
			return showAdmin(cmd, &api, http.MethodPost, "/saml/rescue", bytes.NewReader(body), func(link admin.RescueLink) error {
				cmd.PrintErrf("This link works once, until %s, and opens a session of one hour:\n", link.Expires)
				_, err := fmt.Fprintln(cmd.OutOrStdout(), link.URL)
				return err
			})
		},
	}
	api.register(cmd)
	cmd.Flags().StringVar(&in.User, "user", "", "The X-User of the session")
	cmd.Flags().StringVar(&in.Org, "org", "", "The organization (default: all)")
	cmd.Flags().StringVar(&in.Role, "role", "", "The role")
	cmd.Flags().StringVar(&in.Origin, "origin", "", "The site to sign in to (default: the url option)")
	return cmd
}
