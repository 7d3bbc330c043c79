package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/cli/report"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/capture"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
)

// explainer runs a captured response through the ACS's checks, less those that need the store or the browser.
type explainer struct {
	*Offline
	*report.Explanation
	conn  *connection.Connection
	at    time.Time
	scope access.Scope
}

func explainCommand(load Loader) *cobra.Command {
	var config configFlags
	var name, at, relayState string
	var asJSON bool
	e := explainer{Explanation: report.NewExplanation()}
	cmd := &cobra.Command{
		Use:   "explain --config <file> --connection <name> [--at <time>] [--relay-state <s>] [--org <o>] [--account <a>] [--json] <file>|-",
		Short: "Shows what the ACS makes of a captured response",
		Long: "Runs a captured response (XML, base64, a form body or a HAR file) through the ACS's own code,\n" +
			"without request matching, the replay check or any write. Exits with 1 if it is refused.",
		Args: oneFile("name one file that holds the captured response, or - for standard input"),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if e.at = time.Now(); at != "" {
				if e.at, err = time.Parse(time.RFC3339, at); err != nil {
					return fmt.Errorf("--at %q is not a time; write it like %s", at, audit.Time(time.Now()))
				}
			}
			data, err := readInput(cmd.InOrStdin(), args[0])
			if err != nil {
				return err
			}
			if e.Offline, err = config.load(load); err != nil {
				return err
			}
			if e.conn, err = e.connection(name); err != nil {
				return err
			}
			if err := e.readKeys(cmd.Context()); err != nil {
				return err
			}
			message, err := capture.Read(data)
			if cmd.Flags().Changed("relay-state") {
				message.RelayState = relayState
			}
			if err != nil {
				e.End(refusal.New(refusal.MalformedResponse, "%v", err).Fix("Capture the SAMLResponse that the browser posts to the ACS."))
			} else {
				e.End(e.explain(cmd.Context(), message))
			}
			if asJSON {
				err = printJSON(cmd.OutOrStdout(), e.Explanation)
			} else {
				err = e.Print(cmd.OutOrStdout())
			}
			if !e.OK {
				return errors.Join(err, errors.New("refused: "+e.Error))
			}
			return err
		},
	}
	config.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&name, "connection", "", "The connection (default: the only one)")
	flags.StringVar(&at, "at", "", "The time to judge it at, in RFC 3339 (default: now)")
	flags.StringVar(&relayState, "relay-state", "", "The RelayState (default: that of the capture)")
	flags.StringVar(&e.scope.Org, "org", "", "Show the headers at this organization")
	flags.StringVar(&e.scope.Account, "account", "", "Show the headers at this account")
	flags.BoolVar(&asJSON, "json", false, "Print JSON")
	return cmd
}

// readInput reads one byte past the limit, for capture.Read to refuse.
func readInput(stdin io.Reader, path string) ([]byte, error) {
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		stdin = file
	}
	return io.ReadAll(io.LimitReader(stdin, capture.MaxSize+1))
}

func (e *explainer) explain(ctx context.Context, message capture.Message) error {
	metadata, err := e.metadata(ctx)
	if err != nil {
		return err
	}
	verified, checks, err := e.conn.Verifier(e.Pairs, metadata).Explain(message.XML, e.at)
	for _, check := range checks {
		e.Checks = append(e.Checks, report.Passed(check))
	}
	if refused := refusal.From(err); err != nil && refused.Code == refusal.Expired {
		return refused.Fix("For an old capture, give the time of the login with --at. " + refused.Remedy())
	} else if err != nil {
		return err
	}
	to := e.Links.RelayTarget(e.Connections, e.conn, message.RelayState)
	if verified.InResponseTo == "" {
		err = sso.CheckUnsolicited(e.conn, message.RelayState)
	} else if to.Org == "" {
		to.Org = e.requestedOrg(verified.InResponseTo)
	}
	if err != nil {
		return err
	}
	mapper := sso.Mapper{Links: e.Links, Sessions: e.Sessions}
	m, err := mapper.Map(e.Connections, e.conn, verified, to, e.at)
	e.User, e.Grants, e.Warnings = m.Profile.User, append(e.Grants, m.Grants...), append(e.Warnings, m.Warnings...)
	for _, a := range m.Profile.Attributes {
		e.Attributes[a.Name] = append([]string{}, m.Profile.Attributes.Get(a.Name)...)
		if a.Friendly != "" && a.Friendly != a.Name {
			e.FriendlyNames[a.Name] = a.Friendly
		}
	}
	if err != nil {
		return err
	}
	e.Checks = append(e.Checks, report.Passed{Name: "user", Found: e.User})
	isOwner := e.Connections.Console && e.conn.IsOwner(m.Profile.Email)
	if e.conn.Rules.Provided != "" {
		e.Expires, e.Warnings = audit.Time(m.Identity.Expires), append(e.Warnings, "groups come from SCIM, which is in the store; see /saml/whoami for what they grant")
		return nil
	}
	if !isOwner && !e.conn.Rules.Index(m.Grants).OpensAny(e.conn.Serves) {
		return m.NoGrants()
	}
	e.Expires = audit.Time(m.Identity.Expires)
	return e.explainRoute(m, to.Org)
}

// Metadata falls back on the copy that a running server would be using.
func (e *explainer) metadata(ctx context.Context) (*idp.Metadata, error) {
	metadata, source, err := e.readMetadata(ctx, e.conn)
	if err == nil {
		return metadata, nil
	}
	if source == nil || idp.Unlisted(err) || !source.Restore(ctx) {
		return nil, refusal.New(refusal.IdPUnavailable, "%v", err)
	}
	e.Warnings = append(e.Warnings, "using the last good copy of the IdP's metadata: "+err.Error())
	metadata, err = source.Get(ctx)
	if err != nil {
		return nil, refusal.New(refusal.IdPUnavailable, "%v", err)
	}
	return metadata, nil
}

// requestedOrg is the organization that our request named. If that cannot be read, --org stands in.
func (e *explainer) requestedOrg(id string) string {
	if ring, err := keys.NewRing(e.Pairs); err == nil {
		if request, ok := pending.ParseRequest(ring, e.conn.Name, id); ok {
			return request.Org
		}
	}
	if e.conn.Serves.Has(e.scope.Org) {
		return e.scope.Org
	}
	return ""
}

// explainRoute finds the headers of a route that has the scope of the flags, and no other option.
func (e *explainer) explainRoute(m *sso.MappedLogin, chosen string) error {
	directory := access.NewDirectory(e.Connections)
	caller := directory.Caller(&people.View{
		Session: people.Session{Identities: []people.Identity{m.Identity}, Org: chosen},
		People:  map[string]people.Person{m.Profile.Subject(): {Profile: m.Profile}},
	})
	decision, stop := directory.Decide(caller, new(access.Policy), e.scope, e.at)
	if stop != nil && e.scope != (access.Scope{}) {
		return stop.Error
	} else if stop != nil {
		e.Warnings = append(e.Warnings, fmt.Sprintf("a route without org or account answers %s (%s); use --org or --account to see its headers", stop.Code, stop.Detail))
		decision = &access.Decision{Principal: caller.Principals[0]}
	}
	forwarding := gate.Forwarding{Headers: true}
	fields, _ := forwarding.Fields(&token.Claims{Identity: forwarding.Narrow(gate.IdentityOf(caller, decision))})
	for _, field := range fields {
		e.Headers[field.Name] = field.Value
	}
	return nil
}
