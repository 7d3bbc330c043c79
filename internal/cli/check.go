package cli

import (
	"cmp"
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
			if result.OK = err == nil; err != nil {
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

func (o *Offline) checkAll(ctx context.Context, result *report.Check) error {
	keysErr := o.readKeys(ctx)
	for _, pair := range o.Pairs {
		result.Certificates = append(result.Certificates, report.Describe(pair.Cert))
	}
	connections := o.Connections.All()
	result.Connections = make([]report.Connection, len(connections))
	var fetches errgroup.Group
	fetches.SetLimit(32)
	for i, c := range connections {
		fetches.Go(func() error {
			result.Connections[i] = o.checkConnection(ctx, c)
			return nil
		})
	}
	_ = fetches.Wait() // each result holds its own error

	orgs := slices.Compact(slices.Sorted(slices.Values(o.Connections.KnownOrgs())))
	for _, org := range orgs {
		result.Organizations = append(result.Organizations, servedBy(org, o.Connections.Reaching(org, nil)))
	}
	if everywhere := slices.DeleteFunc(slices.Clone(o.Connections.All()), func(c *connection.Connection) bool { return !c.Serves.All() }); len(everywhere) > 0 {
		result.Organizations = append(result.Organizations, servedBy("*", everywhere))
	}

	options := review.Options{Links: o.Links, Connections: o.Connections, Pairs: o.Pairs, Now: time.Now()}
	found, routesErr := review.Load(o.routes, options)
	result.Sites, result.Warnings = found.Sites, found.Warnings
	problems := []error{routesErr, o.checkStore(ctx, result), o.CheckSCIMTokens()}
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

func servedBy(org string, connections []*connection.Connection) report.Organization {
	served := report.Organization{ID: org, Connections: []string{}}
	for _, c := range connections {
		served.Connections = append(served.Connections, c.Name)
	}
	return served
}

func (o *Offline) checkConnection(ctx context.Context, c *connection.Connection) report.Connection {
	r := report.Connection{
		Name: c.Name, EntityID: c.EntityID, ACSURL: c.ACSURL, SLOURL: c.SLOURL, MetadataURL: o.Links.URL(o.Links.Hub, c.Name+"/metadata"), Dormant: c.IsDormant(),
		SCIMURL:      sso.SCIMURL(o.Links.Layout, c),
		SCIMMatch:    c.SCIM.Match,
		RelayState:   "optional: a deep link or an organization's ID; if empty, " + c.Landing.String(),
		NameIDFormat: cmp.Or(c.Person.Format, "persistent, e-mail or unspecified; not transient"),
	}
	if attribute := c.Person.SubjectAttribute; attribute != "" && c.Person.Format == "" {
		r.NameIDFormat = "any, with one value in the attribute " + attribute
	}
	m, source, err := o.readMetadata(ctx, c)
	if err != nil {
		r.Error = err.Error()
		return r
	}
	r.OK, r.IdPEntityID, r.SSOURL, r.IdPSLOURL = true, m.EntityID, m.SSO.URL, m.SLO.URL
	r.SignedRequests, r.SigningCertificates, r.Warnings = c.Sender(nil, m).SignRequests, len(m.Certificates), source.Status().Problems(time.Now())
	for _, cert := range m.Certificates {
		r.Certificates = append(r.Certificates, report.Describe(cert))
		if key, ok := cert.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() < 2048 && !c.AllowWeakCrypto {
			r.Warnings = append(r.Warnings, fmt.Sprintf("a signing key has %d bits, so its logins are refused; replace it, or set allow_weak_crypto", key.N.BitLen()))
		}
	}
	if m.WantsSignedRequests && !r.SignedRequests {
		r.Warnings = append(r.Warnings, "the IdP asks for signed requests, but sign_requests is off")
	}
	return r
}
