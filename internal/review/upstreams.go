package review

import (
	"cmp"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddysaml/caddy-saml/internal/gate"
)

// guardedApp is an app that a directive stands in front of, and that therefore believes its headers.
type guardedApp struct {
	site string
	// root is the folder of its scripts, or "" unless it speaks FastCGI.
	root      string
	directive *gate.Directive
}

// guardedUpstreams returns the apps behind a login, by each of their addresses.
func guardedUpstreams(views []*view) map[string][]guardedApp {
	apps := map[string][]guardedApp{}
	for _, v := range views {
		for _, t := range v.trips {
			if !t.end().proxies || !t.guarded() {
				continue
			}
			for _, h := range t.served() {
				if !h.step.Applies {
					continue
				}
				app := guardedApp{site: v.name, root: scriptRoot(t), directive: h.Directive}
				for _, upstream := range upstreamsOf(t) {
					address := addressOf(upstream)
					apps[address] = appendNew(apps[address], app)
				}
			}
		}
	}
	return apps
}

// checkSharedUpstreams finds a site with no directive through which a stranger can tell a guarded app who they are.
func checkSharedUpstreams(v *view, guarded map[string][]guardedApp) {
	if len(guarded) == 0 || v.gated || v.hasLateDirective() {
		return // other checks speak of a site that has a directive
	}
	for _, t := range slices.Concat(v.trips, v.errorTrips()) {
		if !t.unstripped() {
			continue
		}
		for _, upstream := range upstreamsOf(t) {
			var guardedBy, believed []string
			for _, app := range appsAt(upstream, scriptRoot(t), guarded) {
				guardedBy = append(guardedBy, app.site)
				for _, name := range identityHeaders(app.directive) {
					believed = appendNew(believed, name)
				}
			}
			kept := slices.DeleteFunc(believed, func(name string) bool { return discardedOn(t, name) })
			if len(kept) > 0 {
				v.warn(t.end().Node,
					problemf("requests for %s meet no `saml` directive, and reach %s, which %s protects. "+
						"A stranger can send that app identity headers: %s.",
						shown(t.sent), upstream.Dial, firstFew(sortedSet(guardedBy)), firstFew(kept)),
					addStrippingDirective())
			}
		}
	}
}

// proxyOf takes a trip that ends at a proxy.
func proxyOf(t trip) *reverseproxy.Handler { return t.end().Handler.(*reverseproxy.Handler) }

// upstreamsOf lists the fixed upstreams of t's proxy. Those that it looks up as it runs cannot be compared.
func upstreamsOf(t trip) []*reverseproxy.Upstream {
	isNull := func(u *reverseproxy.Upstream) bool { return u == nil }
	return slices.DeleteFunc(slices.Clone(proxyOf(t).Upstreams), isNull)
}

// appsAt lists the guarded apps that a proxy reaches at upstream, with scripts under root.
func appsAt(upstream *reverseproxy.Upstream, root string, guarded map[string][]guardedApp) (apps []guardedApp) {
	for _, app := range guarded[addressOf(upstream)] {
		if holdsFolder(root, app.root) || holdsFolder(app.root, root) {
			apps = append(apps, app)
		}
	}
	return apps
}

func holdsFolder(outer, inner string) bool {
	return strings.HasPrefix(inner+"/", strings.TrimSuffix(outer, "/")+"/")
}

// scriptRoot returns the folder of the scripts, if t ends at a FastCGI server, and otherwise "".
func scriptRoot(t trip) string {
	if !t.end().fastCGI {
		return ""
	}
	root := cmp.Or(transportOf(proxyOf(t)).Root, rootPlaceholder)
	root = strings.ReplaceAll(root, rootPlaceholder, t.root())
	return path.Clean(caddy.NewReplacer().ReplaceKnown(root, ""))
}

// addressOf returns upstream's address, spelled so that two for one socket are equal. It looks up no names.
func addressOf(upstream *reverseproxy.Upstream) string {
	dial := caddy.NewReplacer().ReplaceKnown(upstream.Dial, "")
	address, err := caddy.ParseNetworkAddress(dial)
	if err != nil {
		return dial
	}
	if address.IsUnixNetwork() {
		return "unix/" + path.Clean(address.Host)
	}
	host := strings.TrimSuffix(strings.ToLower(address.Host), ".")
	ip, _ := netip.ParseAddr(host) // for a name, it is neither of these
	if host == "" || ip.IsLoopback() || ip.IsUnspecified() {
		host = "localhost"
	}
	return host + ":" + strconv.Itoa(int(address.StartPort))
}

// identityHeaders lists the headers that d keeps clients from sending, the likeliest to be believed first.
func identityHeaders(d *gate.Directive) []string {
	own := slices.DeleteFunc(d.OwnHeaders(), gate.BuiltIn.Has)
	return slices.Concat(own, []string{"X-User"}, gate.BuiltIn.Spelled())
}

// discardedOn reports whether a `request_header` on t, or its proxy's `header_up`, deletes or overwrites a header.
func discardedOn(t trip, name string) bool {
	handlers := []*headers.Handler{proxyOf(t).Headers}
	for _, h := range t.served() {
		if handler, ok := h.Handler.(*headers.Handler); ok {
			handlers = append(handlers, handler)
		}
	}
	return slices.ContainsFunc(handlers, func(h *headers.Handler) bool {
		return h != nil && h.Request != nil && discards(h.Request, name)
	})
}
