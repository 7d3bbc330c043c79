package admin

import (
	"context"
	"net/http"

	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// Health describes the store, the keys and each connection.
func (a *API) Health(ctx context.Context) (h metrics.Health) {
	storeErr := a.Records.Upkeep.Ping(ctx)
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
	for _, name := range a.Setup.Names() {
		c := a.Setup.Connections[name].Health(a.Setup.Now())
		if h.StoreReadable {
			if err := a.Records.Bindings.Check(ctx, name); refusal.CodeOf(err) == refusal.IdPChanged {
				c.OK, c.IdPChanged, c.Error = false, true, err.Error()+". "+refusal.From(err).Remedy()
			}
			if warning, _ := a.Records.Ledger(name).Mismatch(ctx); warning != "" { // StoreError tells of a failure
				c.Warnings = append(c.Warnings, warning)
			}
		}
		h.Connections = append(h.Connections, c)
	}
	return h
}

// KnownIdP is the IdP that a connection's people came from. EntityID is "" while the name is free.
type KnownIdP struct {
	EntityID string `json:"entity_id"`
}

// knownIdP also answers for a name that is not configured, which `check` may be about to reuse.
func (a *API) knownIdP(w http.ResponseWriter, r *http.Request) error {
	name := r.URL.Query().Get("connection")
	if name == "" {
		return refusal.New(refusal.BadRequest, "name a connection")
	}
	entityID, err := people.KnownIdP(r.Context(), a.Store, name)
	if err != nil {
		return err
	}
	return pages.JSON(new(pages.Set), w, http.StatusOK, KnownIdP{entityID})
}
