package main

import (
	"net/http"

	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
)

func init() {
	httpcaddyfile.RegisterHandlerDirective("static_identity", parseStaticIdentity)
	httpcaddyfile.RegisterDirectiveOrder("static_identity", httpcaddyfile.Before, "basic_auth")
}

// parseStaticIdentity makes one of Caddy's own header handlers, which sets these
// and removes any other Cookie. A request_header line for each would make one
// handler a header, and so a baseline that is easier to beat.
//
//	static_identity {
//		NAME VALUE
//	}
func parseStaticIdentity(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	ops := &headers.HeaderOps{Set: http.Header{}}
	for h.Next(); h.NextBlock(0); {
		name := h.Val()
		if !h.NextArg() {
			return nil, h.ArgErr()
		}
		ops.Set.Set(name, h.Val())
	}
	if ops.Set["Cookie"] == nil {
		ops.Delete = []string{"Cookie"}
	}
	return &headers.Handler{Request: ops}, nil
}
