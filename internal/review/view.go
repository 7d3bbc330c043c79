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
	// ports are those it listens on. usual is the one that `http_port` or `https_port` says clients reach as the default.
	ports   []string
	usual   string
	secure  bool
	samples []sample
	// gated is whether any request meets a `saml` directive.
	gated bool
}

// sample is the ways that a request for one pattern's paths can go.
type sample struct {
	pattern string
	trips   []trip
}

func viewsOf(app *caddyhttp.App, site *sites.Site, prefix string) (views []*view) {
	// Caddy's redirects to HTTPS are the only handlers that are not pointers, and exist only once it has provisioned.
	site.Nodes = slices.DeleteFunc(site.Nodes, func(n *sites.Node) bool { _, added := n.Handler.(caddyhttp.StaticResponse); return added })
	if len(site.Nodes) == 0 {
		return nil
	}
	hosts, named := slices.Clone([]string(site.Hosts)), hostsNamedIn(site)
	for _, host := range named {
		if !slices.Contains(hosts, host) && (len(site.Hosts) == 0 || covers(site.Hosts, host)) {
			hosts = append(hosts, host)
		}
	}
	if len(site.Hosts) == 0 {
		hosts = append(hosts, "")
	}
	for _, host := range hosts {
		i := slices.IndexFunc(views, func(v *view) bool {
			return !slices.ContainsFunc(named, func(pattern string) bool { return sites.Covers(pattern, host) != sites.Covers(pattern, v.hosts[0]) })
		})
		if i < 0 {
			i, views = len(views), append(views, &view{Site: site})
		}
		views[i].hosts = append(views[i].hosts, host)
	}
	patterns := patternsOf(site.Nodes)
	for _, v := range views {
		v.setAddress(app)
		for _, pattern := range patterns {
			if path := pathFor(pattern); !strings.HasPrefix(path+"/", prefix+"/") {
				v.samples = append(v.samples, sample{pattern, v.trace(v.Nodes, probe{path: path})})
			}
		}
		v.gated = v.meets(sites.Gate)
	}
	return views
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
	return slices.Compact(slices.Sorted(slices.Values(hosts)))
}

func covers(patterns []string, host string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return sites.Covers(pattern, host) })
}

// setAddress works out what Caddy's automatic HTTPS does, as that may not have run.
func (v *view) setAddress(app *caddyhttp.App) {
	for _, listen := range v.Server.Listen {
		if a, err := caddy.ParseNetworkAddress(caddy.NewReplacer().ReplaceKnown(listen, "")); err == nil && a.StartPort != 0 {
			v.ports = append(v.ports, strconv.Itoa(int(a.StartPort)))
		}
	}
	v.ports = slices.Compact(slices.Sorted(slices.Values(v.ports)))
	plain, secure := strconv.Itoa(cmp.Or(app.HTTPPort, caddyhttp.DefaultHTTPPort)), strconv.Itoa(cmp.Or(app.HTTPSPort, caddyhttp.DefaultHTTPSPort))
	auto := cmp.Or(v.Server.AutoHTTPS, new(caddyhttp.AutoHTTPSConfig))
	automatic := !auto.Disabled && (slices.Contains(v.ports, secure) || len(v.Hosts) > 0 && !slices.Contains(auto.Skip, v.Hosts[0]))
	v.secure = (automatic || len(v.Server.TLSConnPolicies) > 0) && !slices.Equal(v.ports, []string{plain})
	if v.usual = plain; v.secure {
		v.usual = secure
	}
	var names []string
	for _, host := range v.hosts {
		for _, port := range v.ports {
			names = append(names, v.origin(host, port).String())
		}
		if len(v.ports) == 0 {
			names = append(names, cmp.Or(host, strings.Join(v.Server.Listen, " ")))
		}
	}
	v.name = some(names)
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

func (v *view) trips() (all []trip) {
	for _, s := range v.samples {
		all = append(all, s.trips...)
	}
	return all
}

// meets reports whether any request meets a handler of that kind.
func (v *view) meets(kind sites.Kind) bool {
	return slices.ContainsFunc(v.trips(), func(t trip) bool { return slices.ContainsFunc(t.hits, is(kind)) })
}
