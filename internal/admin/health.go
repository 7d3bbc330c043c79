package admin

import (
	"context"
	"net/http"
	"time"

	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// Health describes the store, the keys and each connection.
func (a *API) Health(ctx context.Context) (h metrics.Health) {
	connections := a.Connections.Snapshot()
	records := a.DB.Records(connections)
	storeErr := records.Upkeep.Ping(ctx)
	h.StoreReadable = storeErr == nil
	if h.StoreReadable {
		storeErr = a.Store.Ping(ctx)
		if mismatch := a.Peers.Mismatch(ctx); mismatch != nil {
			h.KeyMismatch = mismatch.Detail + ". " + mismatch.Remedy()
		}
	}
	if storeErr != nil {
		h.StoreError = storeErr.Error()
	}
	h.CertificateExpires = a.Ring.Pairs[0].Cert.NotAfter
	for _, conn := range connections.All() {
		c := metadataHealth(conn, a.Now())
		if h.StoreReadable {
			if err := records.Bindings.Check(ctx, conn.Name); refusal.CodeOf(err) == refusal.IdPChanged {
				c.OK = false
				c.IdPChanged = true
				c.Error = err.Error() + ". " + refusal.From(err).Remedy()
			}
			naming, _ := people.KnownNaming(ctx, a.Store, conn.Name) // StoreError tells of a failure
			if warning := people.NamingChanged(conn, naming); warning != "" {
				c.Warnings = append(c.Warnings, warning)
			}
			if warning, _ := records.Provisioning.Mismatch(ctx, conn.Name); warning != "" { // StoreError tells of a failure
				c.Warnings = append(c.Warnings, warning)
			}
		}
		h.Connections = append(h.Connections, c)
	}
	return h
}

// metadataHealth describes a connection as far as its IdP's metadata goes.
func metadataHealth(conn *connection.Connection, now time.Time) metrics.ConnectionHealth {
	status := conn.Source.Status()
	health := metrics.ConnectionHealth{
		Name:            conn.Name,
		OK:              status.Metadata != nil,
		Dormant:         conn.IsDormant(),
		MetadataLoaded:  status.LoadedAt,
		MetadataExpires: status.Expires,
	}
	if status.Err != nil {
		health.Error = status.Err.Error()
	}
	if !health.OK {
		return health
	}
	health.Warnings = status.Problems(now)
	for _, cert := range status.Metadata.Certificates {
		if cert.NotAfter.After(health.CertificateExpires) {
			health.CertificateExpires = cert.NotAfter
		}
	}
	return health
}

// KnownIdP is the IdP that a connection's people came from. EntityID is "" while the name is free.
type KnownIdP struct {
	EntityID string `json:"entity_id"`
	// Naming is what has named them: the NameID or an attribute.
	Naming string `json:"naming,omitempty"`
}

// ReadKnownIdP reads what a store has on record of a connection's IdP. It changes nothing.
func ReadKnownIdP(ctx context.Context, from store.Reader, connection string) (KnownIdP, error) {
	entityID, err := people.KnownIdP(ctx, from, connection)
	if err != nil {
		return KnownIdP{}, err
	}
	naming, err := people.KnownNaming(ctx, from, connection)
	return KnownIdP{EntityID: entityID, Naming: naming}, err
}

// knownIdP also answers for a name that is not configured, which `check` may be about to reuse.
func (a *API) knownIdP(w http.ResponseWriter, r *http.Request) error {
	name := r.URL.Query().Get("connection")
	if name == "" {
		return refusal.New(refusal.BadRequest, "name a connection")
	}
	known, err := ReadKnownIdP(r.Context(), a.Store, name)
	if err != nil {
		return err
	}
	return pages.JSON(new(pages.Set), w, http.StatusOK, known)
}
