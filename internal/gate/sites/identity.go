package sites

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddysaml/caddy-saml/internal/gate"
)

// IdentityHeaders lists the headers, beyond gate.BuiltIn, in which any of the sites tells an app who the user is.
// Another site may lead to the same app, so no directive lets a client send one.
func IdentityHeaders(sites []*Site) (names []string) {
	for _, site := range sites {
		nodes := site.All()
		if !slices.ContainsFunc(nodes, func(n *Node) bool { return n.Directive != nil }) {
			continue
		}
		for _, node := range nodes {
			names = append(names, node.identityHeaders()...)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (n *Node) identityHeaders() []string {
	switch h := n.Handler.(type) {
	case *headers.Handler:
		return copiesOfIdentity(h)
	case *reverseproxy.Handler:
		return copiesOfIdentity(h.Headers)
	}
	if n.Directive == nil {
		return nil
	}
	return n.Directive.OwnHeaders()
}

// copiesOfIdentity lists the headers that a `request_header` or `header_up` fills from our placeholders.
func copiesOfIdentity(h *headers.Handler) (names []string) {
	if h == nil || h.Request == nil {
		return nil
	}
	for _, header := range []http.Header{h.Request.Set, h.Request.Add} {
		for _, name := range slices.Sorted(maps.Keys(header)) {
			value := strings.Join(header[name], "")
			// One that builds on what the client sent is meant to get it.
			usesClients := strings.Contains(value, "{http.request.header.")
			if strings.Contains(value, "{"+gate.Placeholders) && !usesClients && !gate.IsAlsoTheClients(name) {
				names = append(names, http.CanonicalHeaderKey(name))
			}
		}
	}
	return names
}
