package review

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// view is a site for those of its hosts that no matcher in it tells apart.
type view struct {
	*sites.Site
	name string
	// hosts may be patterns. It is just "" for any other host.
	hosts []string
	// ports are those that it listens on. It is just "" for a server with only sockets.
	ports []string
	// defaultPort is the one that `http_port` or `https_port` says clients reach without naming a port.
	defaultPort string
	secure      bool
	// hiding lists the plug-ins' handlers that have a directive inside.
	hiding []*sites.Node

	// samples begins with that of every path. trips has the trips of them all.
	samples []sample
	trips   []trip
	// gated is whether any request meets a `saml` directive.
	gated bool

	warnings *warnings
}

// sample is the ways that a request for one pattern's paths can go.
type sample struct {
	pattern string
	trips   []trip
}

// viewsOf returns the views of site, whose endpoints are under prefix. It takes Caddy's own redirects out of site.
func viewsOf(site *sites.Site, routes Routes, prefix string, w *warnings) []*view {
	site.Nodes = slices.DeleteFunc(site.Nodes, isRedirectToHTTPS)
	if len(site.Nodes) == 0 {
		return nil
	}
	hiding := slices.DeleteFunc(site.All(), func(n *sites.Node) bool { return routes.hiddenIn(n) == 0 })
	patterns := slices.DeleteFunc(patternsOf(site.Nodes), func(pattern string) bool {
		return strings.HasPrefix(pathFor(pattern)+"/", prefix+"/")
	})
	var views []*view
	for _, hosts := range hostGroups(site) {
		v := &view{Site: site, hosts: hosts, hiding: hiding, warnings: w}
		v.setAddress(routes.HTTP)
		for _, pattern := range patterns {
			s := v.sampleOf(pattern)
			for i, t := range s.trips {
				s.trips[i].laterScript = cmp.Or(v.scriptForMissingFile(t), v.scriptBehindProxy(t))
			}
			v.samples = append(v.samples, s)
			v.trips = append(v.trips, s.trips...)
		}
		v.gated = v.meets(sites.Gate)
		views = append(views, v)
	}
	return views
}

// isRedirectToHTTPS knows the handlers that Caddy adds as it provisions: only they are not pointers.
func isRedirectToHTTPS(n *sites.Node) bool {
	_, ok := n.Handler.(caddyhttp.StaticResponse)
	return ok
}

// sampleOf traces a path of the pattern. A site may turn that away for its shape alone, as by a redirect that adds
// a slash, so paths of other shapes are tried until one is served.
func (v *view) sampleOf(pattern string) sample {
	s := sample{pattern: pattern, trips: v.trace(v.Nodes, probe{path: pathFor(pattern)})}
	if !strings.HasSuffix(pattern, "*") || slices.ContainsFunc(s.trips, trip.getsIn) {
		return s
	}
	for _, ending := range []string{"/", "." + anyText, "/" + anyText} {
		trips := v.trace(v.Nodes, probe{path: pathFor(pattern) + ending})
		if slices.ContainsFunc(trips, trip.getsIn) {
			s.trips = append(s.trips, trips...)
			break
		}
	}
	return s
}

// hostGroups sorts the site's hosts, and those that its matchers name, into groups that match alike.
func hostGroups(site *sites.Site) (groups [][]string) {
	named := hostsNamedIn(site)
	hosts := slices.Clone([]string(site.Hosts))
	for _, host := range named {
		if len(site.Hosts) == 0 || covers(site.Hosts, host) {
			hosts = appendNew(hosts, host)
		}
	}
	if len(site.Hosts) == 0 {
		hosts = append(hosts, "")
	}
	for _, host := range hosts {
		i := slices.IndexFunc(groups, func(group []string) bool {
			return !slices.ContainsFunc(named, func(pattern string) bool {
				return sites.Covers(pattern, host) != sites.Covers(pattern, group[0])
			})
		})
		if i < 0 {
			groups = append(groups, []string{host})
		} else {
			groups[i] = append(groups[i], host)
		}
	}
	return groups
}

func hostsNamedIn(site *sites.Site) (hosts []string) {
	for _, n := range site.Nodes {
		for _, m := range matchersAt(n) {
			if named, ok := m.(*caddyhttp.MatchHost); ok {
				for _, host := range *named {
					hosts = append(hosts, strings.ToLower(host))
				}
			}
		}
	}
	return sortedSet(hosts)
}

func covers(patterns []string, host string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return sites.Covers(pattern, host) })
}

// setAddress sets v's ports, scheme and name. It works out what Caddy's automatic HTTPS does, as that may not have run.
func (v *view) setAddress(app *caddyhttp.App) {
	httpPort := strconv.Itoa(cmp.Or(app.HTTPPort, caddyhttp.DefaultHTTPPort))
	httpsPort := strconv.Itoa(cmp.Or(app.HTTPSPort, caddyhttp.DefaultHTTPSPort))
	v.ports = portsOf(v.Server)

	auto := cmp.Or(v.Server.AutoHTTPS, new(caddyhttp.AutoHTTPSConfig))
	hasName := len(v.Hosts) > 0 && !slices.Contains(auto.Skip, v.Hosts[0])
	automatic := !auto.Disabled && (hasName || slices.Contains(v.ports, httpsPort))
	v.secure = (automatic || len(v.Server.TLSConnPolicies) > 0) && !slices.Equal(v.ports, []string{httpPort})
	v.defaultPort = httpPort
	if v.secure {
		v.defaultPort = httpsPort
	}

	var names []string
	for _, host := range v.hosts {
		for _, port := range v.ports {
			if port == "" {
				names = append(names, cmp.Or(host, strings.Join(v.Server.Listen, " ")))
			} else {
				names = append(names, v.origin(host, port).String())
			}
		}
	}
	v.name = firstFew(names)
}

func portsOf(server *caddyhttp.Server) (ports []string) {
	for _, listen := range server.Listen {
		address, err := caddy.ParseNetworkAddress(caddy.NewReplacer().ReplaceKnown(listen, ""))
		if err == nil && address.StartPort != 0 {
			ports = append(ports, strconv.Itoa(int(address.StartPort)))
		}
	}
	if len(ports) == 0 {
		return []string{""}
	}
	return sortedSet(ports)
}

// origin is what a browser has in its address bar if nothing stands between.
func (v *view) origin(host, port string) web.Origin {
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	if host == "" || v.secure && port != "443" || !v.secure && port != "80" {
		host += ":" + port
	}
	return web.Origin{Host: host, Secure: v.secure}
}

// meets reports whether any request meets a handler of that kind.
func (v *view) meets(kind sites.Kind) bool {
	return slices.ContainsFunc(v.trips, func(t trip) bool {
		return slices.ContainsFunc(t.hits, func(h hit) bool { return h.Kind == kind })
	})
}

// needsLogin reports whether any request does.
func (v *view) needsLogin() bool { return slices.ContainsFunc(v.trips, trip.guarded) }

// asksWho reports whether anything in the site asks who is signed in.
func (v *view) asksWho() bool {
	return len(v.hiding) > 0 || slices.ContainsFunc(v.All(), func(n *sites.Node) bool {
		return n.Kind == sites.Gate || n.Kind == sites.Verify || slices.ContainsFunc(matchersAt(n), sites.IsOurMatcher)
	})
}

// warn adds a warning about n, which may be nil.
func (v *view) warn(n *sites.Node, p problem, first remedy, others ...remedy) {
	v.warnings.add(v.name, n, p, first, others...)
}
