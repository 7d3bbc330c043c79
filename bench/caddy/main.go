// Command caddy is the one binary behind every Caddy row of the benchmark:
// standard Caddy, the saml module, and the directives that it is compared with.
package main

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddysaml/caddy-saml"
)

func main() {
	caddycmd.Main()
}
