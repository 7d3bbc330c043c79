package access

import (
	"fmt"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/connection"
)

// TakeoverWarnings names each connection whose people an enterprise could not recognize.
func (d *Directory) TakeoverWarnings() (warnings []string) {
	if !d.Console {
		return nil
	}
	for _, enterprise := range d.All() {
		var owns []*connection.Connection // but not those that reach everywhere: they are the operator's staff
		for _, org := range enterprise.Governs {
			owns = append(owns, d.Listing(org)...)
		}
		isShared := func(domain string) bool { return slices.Contains(enterprise.Domains, domain) }
		for i, own := range owns {
			if own == enterprise || slices.Index(owns, own) != i || slices.ContainsFunc(own.Domains, isShared) {
				continue
			}
			orgs := own.Reached(enterprise.Governs)
			warnings = append(warnings, fmt.Sprintf(
				"connections %q and %q have no domain of email_domains in common, so the enterprise switch will take over "+
					"no access token or stored grant in %.200q; list the members' domains in both",
				own.Name, enterprise.Name, orgs[:min(len(orgs), 10)]))
		}
	}
	return warnings
}
