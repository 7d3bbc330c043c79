package sso

import (
	"net/http"

	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// readyPath is below the prefix. It is not reserved, as earlier releases let an acs_url or slo_url have it.
const readyPath = "ready"

// serveReady answers a load balancer's probe, by one read of the store. The store logs its own failures.
// A store that is only full counts as ready: sessions still work, and would not if every node were taken out.
func serveReady(c *Call) error {
	c.W.Header().Set("Content-Type", "text/plain; charset=utf-8")
	if c.Records.Upkeep.Ping(c.R.Context()) != nil {
		exchange.Answer(c.W, http.StatusServiceUnavailable, []byte("not ready\n"))
		return nil
	}
	exchange.Answer(c.W, http.StatusOK, []byte("ready\n"))
	return nil
}
