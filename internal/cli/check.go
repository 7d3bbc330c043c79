package cli

import (
	"context"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/caddysaml/caddy-saml/internal/cli/report"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/review"
	"github.com/caddysaml/caddy-saml/internal/sso"
)

func checkCommand(load Loader) *cobra.Command {
	var config configFlags
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check --config <file> [--json]",
		Short: "Prints what to enter at each IdP, and what each site protects, and tries the store",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			result := &report.Check{Connections: []report.Connection{}}
			o, err := config.load(load)
			if err == nil {
				err = o.checkAll(cmd.Context(), result)
			}
			result.OK = err == nil
			if err != nil {
				result.Error = err.Error()
			}
			if asJSON {
				return errors.Join(err, printJSON(cmd.OutOrStdout(), result))
			}
			if len(result.Connections) == 0 {
				return err
			}
			return errors.Join(err, result.Print(cmd.OutOrStdout()))
		},
	}
	config.register(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "Print JSON")
	return cmd
}

// checkAll fills in result, and returns all the problems that it has found.
func (o *Offline) checkAll(ctx context.Context, result *report.Check) error {
	_, keysErr := o.findCertificate(ctx)
	if errors.Is(keysErr, errOtherStorage) {
		keysErr = nil // that server makes a key when it loads the configuration
	}
	for _, pair := range o.Pairs {
		result.Certificates = append(result.Certificates, report.Describe(pair.Cert))
	}
	result.Connections = o.checkConnections(ctx)
	result.Organizations = organizationsOf(o.Connections)

	options := review.Options{Links: o.Links, Connections: o.Connections, Pairs: o.Pairs, Now: time.Now()}
	found, routesErr := review.Load(o.routes, options)
	result.Sites = found.Sites
	result.Warnings = found.Warnings

	if keysErr == nil && len(o.Pairs) == 0 {
		o.checkKeyFolder(result)
	}
	storeErr := o.checkStore(ctx, result) // this can add warnings, and mark connections as not OK
	problems := []error{routesErr, storeErr, o.CheckSCIMTokens()}
	for _, c := range result.Connections {
		if !c.OK {
			problems = append(problems, fmt.Errorf("connection %q has a problem", c.Name))
		}
	}
	return errors.Join(append(problems, keysErr)...)
}

// routesOf decodes the routes of a configuration that has the saml app. It provisions nothing.
func routesOf(config *caddy.Config) (review.Routes, error) {
	var app struct {
		InNamedRoutes int `json:"named_route_directives"`
	}
	if err := json.Unmarshal(config.AppsRaw["saml"], &app); err != nil {
		return review.Routes{}, err
	}
	routes := review.Routes{HTTP: new(caddyhttp.App), InNamedRoutes: app.InNamedRoutes}
	if config.AppsRaw["http"] == nil {
		return routes, nil
	}
	return routes, json.Unmarshal(config.AppsRaw["http"], routes.HTTP)
}

// organizationsOf says which connections serve each organization that the configuration names, and which serve all.
func organizationsOf(connections *connection.Snapshot) (orgs []report.Organization) {
	for _, id := range slices.Compact(slices.Sorted(slices.Values(connections.KnownOrgs()))) {
		orgs = append(orgs, servedBy(id, connections.Reaching(id, nil)))
	}
	var everywhere []*connection.Connection
	for _, c := range connections.All() {
		if c.Serves.All() {
			everywhere = append(everywhere, c)
		}
	}
	if len(everywhere) > 0 {
		orgs = append(orgs, servedBy("*", everywhere))
	}
	return orgs
}

func servedBy(org string, connections []*connection.Connection) report.Organization {
	served := report.Organization{ID: org, Connections: []string{}}
	for _, c := range connections {
		served.Connections = append(served.Connections, c.Name)
	}
	return served
}

// checkConnections reads or fetches the metadata of every IdP, several at a time.
func (o *Offline) checkConnections(ctx context.Context) []report.Connection {
	const mostAtOnce = 32
	connections := o.Connections.All()
	reports := make([]report.Connection, len(connections))
	var fetches errgroup.Group
	fetches.SetLimit(mostAtOnce)
	for i, c := range connections {
		fetches.Go(func() error {
			reports[i] = o.checkConnection(ctx, c)
			return nil
		})
	}
	_ = fetches.Wait() // each report holds its own error
	return reports
}

func (o *Offline) checkConnection(ctx context.Context, c *connection.Connection) report.Connection {
	r := report.Connection{
		Name:         c.Name,
		EntityID:     c.EntityID,
		ACSURL:       c.ACSURL,
		SLOURL:       c.SLOURL,
		MetadataURL:  o.Links.URL(o.Links.Hub, c.Name+"/metadata"),
		Dormant:      c.IsDormant(),
		SCIMURL:      sso.SCIMURL(o.Links.Layout, c),
		SCIMMatch:    c.SCIM.Match,
		RelayState:   "optional: a deep link or an organization's ID; if empty, " + c.Landing.String(),
		NameIDFormat: nameIDFormatFor(c),
	}
	metadata, source, err := o.readMetadata(ctx, c)
	if err != nil {
		r.Error = err.Error()
		return r
	}
	r.OK = true
	r.IdPEntityID = metadata.EntityID
	r.SSOURL = metadata.SSO.URL
	r.IdPSLOURL = metadata.SLO.URL
	r.SignedRequests = c.Sender(nil, metadata).SignRequests
	r.SigningCertificates = len(metadata.Certificates)
	r.Warnings = source.Status().Problems(time.Now())
	for _, cert := range metadata.Certificates {
		r.Certificates = append(r.Certificates, report.Describe(cert))
		if key, ok := cert.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() < 2048 && !c.AllowWeakCrypto {
			r.Warnings = append(r.Warnings, fmt.Sprintf("a signing key has %d bits, so its logins are refused; "+
				"replace it, or set allow_weak_crypto", key.N.BitLen()))
		}
	}
	if metadata.OnlyTransient && c.Person.SubjectAttribute == "" {
		r.Warnings = append(r.Warnings, "the IdP offers only transient NameIDs, and a login with one is refused; "+
			"set subject_attribute to an attribute that never changes, or have the IdP send a persistent NameID")
	}
	if metadata.WantsSignedRequests && !r.SignedRequests {
		r.Warnings = append(r.Warnings, "the IdP asks for signed requests, but sign_requests is off")
	}
	return r
}

// nameIDFormatFor says which NameID format to choose at c's IdP.
func nameIDFormatFor(c *connection.Connection) string {
	switch {
	case c.Person.Format != "":
		return c.Person.Format
	case c.Person.SubjectAttribute != "":
		return "any, with one value in the attribute " + c.Person.SubjectAttribute
	}
	return "persistent, e-mail or unspecified; not transient"
}
