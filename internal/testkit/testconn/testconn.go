// Package testconn builds connections for tests that have no configuration.
package testconn

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Hub is the origin that the connections are on.
var Hub = web.Origin{Host: "app.test", Secure: true}

// Environment has Hub as its only origin, and the prefix /saml, below which it reserves only logout.
func Environment() connection.Environment {
	return connection.Environment{
		Layout:     web.Layout{Hub: Hub, Origins: web.NewSet(Hub), Prefix: "/saml"},
		IsReserved: func(path string) bool { return path == "logout" },
	}
}

// Build returns the connection of a spec that must be valid.
func Build(t testing.TB, spec connection.Spec) *connection.Connection {
	t.Helper()
	c, err := connection.Build(spec, Environment())
	testenv.Must(t, err)
	return c
}

// Snapshot returns one with the connections of specs, no declared organization, and the console on or off.
func Snapshot(t testing.TB, console bool, specs ...connection.Spec) *connection.Snapshot {
	t.Helper()
	var connections []*connection.Connection
	for _, spec := range specs {
		connections = append(connections, Build(t, spec))
	}
	snapshot, err := connection.NewSnapshot(new(grant.Catalog), console).With(connections...)
	testenv.Must(t, err)
	return snapshot
}
