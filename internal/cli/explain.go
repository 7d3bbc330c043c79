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
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/capture"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
)

// explainFlags are the flags of `caddy saml explain`.
type explainFlags struct {
	config     configFlags
	connection string
	at         string
	relayState string
	scope      access.Scope
	asJSON     bool
}

// explainer runs a captured response through the ACS's checks, less those that need the store or the browser.
// Its methods add what they find to the Explanation.
type explainer struct {
	*Offline
	*report.Explanation
	conn  *connection.Connection
	at    time.Time
	scope access.Scope
}

func explainCommand(load Loader) *cobra.Command {
	var f explainFlags
	cmd := &cobra.Command{
		Use: "explain --config <file> --connection <name> [--at <time>] [--relay-state <s>] " +
			"[--org <o>] [--account <a>] [--json] <file>|-",
		Short: "Shows what the ACS makes of a captured response",
		Long: "Runs a captured response (XML, base64, a form body or a HAR file) through the ACS's own code,\n" +
			"without request matching, the replay check or any write. Exits with 1 if it is refused.",
		Args: oneFile("name one file that holds the captured response, or - for standard input"),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, load, args[0]) },
	}
	f.config.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.connection, "connection", "", "The connection (default: the only one)")
	flags.StringVar(&f.at, "at", "", "The time to judge it at, in RFC 3339 (default: now)")
	flags.StringVar(&f.relayState, "relay-state", "", "The RelayState (default: that of the capture)")
	flags.StringVar(&f.scope.Org, "org", "", "Show the headers at this organization")
	flags.StringVar(&f.scope.Account, "account", "", "Show the headers at this account")
	flags.BoolVar(&f.asJSON, "json", false, "Print JSON")
	return cmd
}

// run explains the capture at path, and prints the result. It also fails if the response is refused.
func (f *explainFlags) run(cmd *cobra.Command, load Loader, path string) error {
	at, err := parseTime(f.at)
	if err != nil {
		return err
	}
	data, err := readInput(cmd.InOrStdin(), path)
	if err != nil {
		return err
	}
	o, err := f.config.load(load)
	if err != nil {
		return err
	}
	conn, err := o.connection(f.connection)
	if err != nil {
		return err
	}
	if err := o.readKeys(cmd.Context()); err != nil {
		return err
	}

	e := explainer{Offline: o, Explanation: report.NewExplanation(), conn: conn, at: at, scope: f.scope}
	if message, err := capture.Read(data); err != nil {
		e.End(refusal.New(refusal.MalformedResponse, "%v", err).
			Fix("Capture the SAMLResponse that the browser posts to the ACS."))
	} else {
		if cmd.Flags().Changed("relay-state") {
			message.RelayState = f.relayState
		}
		e.End(e.explain(cmd.Context(), message))
	}

	if f.asJSON {
		err = printJSON(cmd.OutOrStdout(), e.Explanation)
	} else {
		err = e.Print(cmd.OutOrStdout())
	}
	if !e.OK {
		return errors.Join(err, errors.New("refused: "+e.Error))
	}
	return err
}

// parseTime reads the flag --at. Without it, the time is now.
func parseTime(text string) (time.Time, error) {
	if text == "" {
		return time.Now(), nil
	}
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return time.Time{}, fmt.Errorf("--at %q is not a time; write it like %s", text, audit.Time(time.Now()))
	}
	return at, nil
}

// readInput reads the file at path, or stdin for "-". It stops one byte past the limit, for capture.Read to refuse.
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

// explain returns the refusal that the ACS would give, or nil.
func (e *explainer) explain(ctx context.Context, message capture.Message) error {
	metadata, err := e.metadata(ctx)
	if err != nil {
		return err
	}
	verified, checks, err := e.conn.Verifier(e.Pairs, metadata).Explain(message.XML, e.at)
	for _, check := range checks {
		e.Checks = append(e.Checks, report.Passed(check))
	}
	if err != nil {
		if refused := refusal.From(err); refused.Code == refusal.Expired {
			return refused.Fix("For an old capture, give the time of the login with --at. " + refused.Remedy())
		}
		return err
	}
	target := e.Links.RelayTarget(e.Connections, e.conn, message.RelayState)
	if verified.InResponseTo == "" {
		if err := sso.CheckUnsolicited(e.conn, message.RelayState); err != nil {
			return err
		}
	} else if target.Org == "" {
		target.Org = e.requestedOrg(verified.InResponseTo)
	}
	mapper := sso.Mapper{Links: e.Links, Sessions: e.Sessions}
	login, err := mapper.Map(e.Connections, e.conn, verified, target, e.at)
	e.describe(login) // what arrived also explains a refusal
	if err != nil {
		return err
	}
	ring, _ := keys.NewRing(e.Pairs) // nil before the first start, when no request can be ours
	if err := sso.CheckFresh(e.conn, ring, verified, e.at); err != nil {
		return err
	}
	e.Checks = append(e.Checks, report.Passed{Name: "user", Found: e.User})
	if e.conn.Rules.Provided != "" {
		e.Expires = audit.Time(login.Identity.Expires)
		e.Warnings = append(e.Warnings,
			"groups come from SCIM, which is in the store; see /saml/whoami for what they grant")
		return nil
	}
	isOwner := e.Connections.Console && e.conn.IsOwner(login.Profile.Email)
	if !isOwner && !e.conn.Rules.Index(login.Grants).OpensAny(e.conn.Serves) {
		return login.NoGrants(&e.conn.Rules)
	}
	e.Expires = audit.Time(login.Identity.Expires)
	return e.explainRoute(login, target.Org)
}

// describe notes the user, attributes, grants and warnings of a login.
func (e *explainer) describe(login *sso.MappedLogin) {
	e.User = login.Profile.User
	e.Grants = append(e.Grants, login.Grants...)
	e.Warnings = append(e.Warnings, login.Warnings...)
	for _, a := range login.Profile.Attributes {
		e.Attributes[a.Name] = append([]string{}, login.Profile.Attributes.Get(a.Name)...)
		if a.Friendly != "" && a.Friendly != a.Name {
			e.FriendlyNames[a.Name] = a.Friendly
		}
	}
}

// metadata reads the IdP's metadata. If that fails, it falls back on the copy that a running server would be using.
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
func (e *explainer) explainRoute(login *sso.MappedLogin, chosenOrg string) error {
	directory := access.NewDirectory(e.Connections)
	person := rights.NewPerson(directory.Named(login.Profile.Connection), login.Profile)
	caller := directory.Caller(&people.View{
		Session: people.Session{Identities: []people.Identity{login.Identity}, Org: chosenOrg},
		People:  map[string]*rights.Person{login.Profile.Subject(): person},
	})
	decision, denial := directory.Decide(caller, new(access.Policy), e.scope, e.at)
	if denial != nil {
		if e.scope != (access.Scope{}) {
			return denial.Error
		}
		e.Warnings = append(e.Warnings, fmt.Sprintf(
			"a route without org or account answers %s (%s); use --org or --account to see its headers",
			denial.Code, denial.Detail))
		decision = &access.Decision{Principal: caller.Principals[0]}
	}
	forwarding := gate.Forwarding{Headers: true}
	identity := forwarding.Narrow(gate.IdentityOf(caller, decision))
	fields, _ := forwarding.Fields(&token.Claims{Identity: identity})
	for _, field := range fields {
		e.Headers[field.Name] = field.Value
	}
	return nil
}
