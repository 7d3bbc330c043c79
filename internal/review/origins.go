package review

import (
	"cmp"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// reaches reports whether a browser at o can arrive at that host and port of v.
func (v *view) reaches(o web.Origin, host, port string) bool {
	name := strings.Trim(o.Hostname(), "[]")
	switch {
	case host == "" || strings.Contains(host, "{"):
		return true
	case !sites.Covers(host, name) && !sites.Covers(name, host):
		return false
	case port == "" || o.Secure && !v.secure: // TLS ends at a load balancer, on a port of its own
		return true
	}
	return o.Secure == v.secure && (v.origin(name, port) == o || port == v.defaultPort && o.Port() == "")
}

// checkOrigins finds the protected addresses that cannot have a session.
func (r *reviewer) checkOrigins(v *view) {
	if !v.needsLogin() {
		return
	}
	origins := r.Origins.All()
	var missing []string
	var portRemedies []remedy
	for _, host := range v.hosts {
		for _, port := range v.ports {
			if slices.ContainsFunc(origins, func(o web.Origin) bool { return v.reaches(o, host, port) }) {
				continue
			}
			o := v.origin(host, cmp.Or(port, v.defaultPort))
			if _, err := web.Parse(o.String()); err != nil || port == "" {
				// It cannot be an origin as it stands, so a load balancer must be in front.
				o = web.Origin{Host: o.Hostname(), Secure: true}
			} else if o.Port() != "" && r.Origins.Has(o.CookieHost()) {
				scheme, _, _ := strings.Cut(o.String(), ":")
				portRemedies = []remedy{remedyf("If browsers reach this port as the default one, "+
					"set the global option `%s_port %s` instead.", scheme, port)}
			}
			if other := (web.Origin{Host: o.Host, Secure: !o.Secure}); r.Origins.Has(other) {
				v.warn(nil,
					problemf("`url` or `origins` has %s, but the site's scheme is another.", other),
					remedyf("Write %s there.", o))
			} else {
				missing = appendNew(missing, o.String())
			}
		}
	}
	if len(missing) > 0 {
		v.warn(nil,
			problemf("nobody can sign in, as the address is not among the origins."),
			remedyf("Add %s to `origins`.", strings.Join(missing, " ")),
			portRemedies...)
	}
}

// viewsAt lists the view that each server has for o. One that names
// its host comes before one with a wildcard, and that before a catch-all.
func viewsAt(views []*view, o web.Origin) (found []*view) {
	name := strings.Trim(o.Hostname(), "[]")
	for _, fits := range []func(host string) bool{
		func(host string) bool { return strings.EqualFold(host, name) },
		func(host string) bool { return host != "" },
		func(string) bool { return true },
	} {
		for _, v := range views {
			reached := func(host string) bool {
				onPort := func(port string) bool { return v.reaches(o, host, port) }
				return fits(host) && slices.ContainsFunc(v.ports, onPort)
			}
			serverHasOne := slices.ContainsFunc(found, func(other *view) bool { return other.Server == v.Server })
			if !serverHasOne && slices.ContainsFunc(v.hosts, reached) {
				found = append(found, v)
			}
		}
	}
	return found
}
