// Package access decides who may pass a route. Like the grant rules it builds
// on, it is pure: no HTTP, no store.
package access

import "github.com/caddysaml/caddy-saml/internal/connection"

// Directory applies one snapshot of the connections to what is on record. It holds nothing else.
type Directory struct{ *connection.Snapshot }

// NewDirectory returns the Directory of a snapshot.
func NewDirectory(connections *connection.Snapshot) *Directory {
	return &Directory{Snapshot: connections}
}
