package gate

import (
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
)

// CheckNames refuses a directive that nobody could pass, because of a connection or an account that it names.
func (d *Directive) CheckNames(connections *connection.Snapshot) error {
	for _, name := range d.Policy.Connections {
		if connections.Named(name) == nil {
			return option.Bad("connections", "%q is not a connection; names are case-sensitive", name)
		}
	}
	id := d.Account.Literal()
	org := d.Org.Literal()
	if account, declared := connections.Catalog.Accounts[id]; declared && org != "" && org != account.Org {
		return option.Bad("account", "%q is in organization %q, which contradicts `org %s`", id, account.Org, org)
	}
	return nil
}
