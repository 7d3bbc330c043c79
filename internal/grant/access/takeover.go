package access

import (
	"fmt"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
)

// Inherits lists the organizations in which heir takes over from former. Both connections must
// vouch for their address, and only those that the heir's enterprise has to itself are affected.
func (d *Directory) Inherits(heir, former *people.Person) []string {
	conn, old := d.Named(heir.Profile.Connection), d.Named(former.Profile.Connection)
	if conn == nil || old == nil || old == conn || former.Suspended != nil || !conn.Vouches(heir.Profile.Email) || !old.Vouches(former.Profile.Email) {
		return nil
	}
	return old.Reached(conn.Enforces)
}

// TakeoverWarnings names each connection whose people an enterprise could not recognize.
func (d *Directory) TakeoverWarnings() (warnings []string) {
	for _, conn := range d.All() {
		var olds []*connection.Connection // but not those that reach everywhere: they are the operator's staff
		for _, org := range conn.Governs {
			olds = append(olds, d.Listing(org)...)
		}
		for i, old := range olds {
			shared := old.Reached(conn.Governs)
			vouched := slices.ContainsFunc(old.Domains, func(domain string) bool { return slices.Contains(conn.Domains, domain) })
			if d.Console && old != conn && !vouched && slices.Index(olds, old) == i {
				warnings = append(warnings, fmt.Sprintf("connections %q and %q have no domain of email_domains in common, so the enterprise switch will take over "+
					"no access token or stored grant in %.200q; list the members' domains in both", old.Name, conn.Name, shared[:min(len(shared), 10)]))
			}
		}
	}
	return warnings
}
