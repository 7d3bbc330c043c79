// Command caddy is standard Caddy with the saml module built in.
package main

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddysaml/caddy-saml"
)

func main() {
	caddycmd.Main()
}
