package review

import (
	"cmp"
	"net/http"
	"net/url"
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
	return o.Secure == v.secure && (v.origin(name, port) == o || port == v.usual && o.Port() == "")
}

// checkOrigins finds the protected addresses that cannot have a session.
func (r *reviewer) checkOrigins(v *view) {
	if !slices.ContainsFunc(v.trips(), trip.guarded) {
		return
	}
	origins := r.Origins.All()
	var missing []string
	mapped := ""
	for _, host := range v.hosts {
		for _, port := range v.portsOrNone() {
			if slices.ContainsFunc(origins, func(o web.Origin) bool { return v.reaches(o, host, port) }) {
				continue
			}
			o := v.origin(host, cmp.Or(port, v.usual))
			if _, err := web.Parse(o.String()); err != nil || port == "" {
				o = web.Origin{Host: o.Hostname(), Secure: true}
			} else if option := strings.Split(o.String(), ":")[0] + "_port"; o.Port() != "" && r.Origins.Has(o.Jar()) {
				mapped = " If browsers reach this port as the default one, set the global option `" + option + " " + port + "` instead."
			}
			if other := (web.Origin{Host: o.Host, Secure: !o.Secure}); r.Origins.Has(other) {
				r.find(v, nil, "`url` or `origins` has %s, but the site's scheme is another. Change one of them.", other)
			} else if !slices.Contains(missing, o.String()) {
				missing = append(missing, o.String())
			}
		}
	}
	if len(missing) > 0 {
		r.find(v, nil, "nobody can sign in, as the address is not among the origins. Add %s to `origins`.%s", strings.Join(missing, " "), mapped)
	}
}

func (v *view) portsOrNone() []string {
	if len(v.ports) == 0 {
		return []string{""}
	}
	return v.ports
}

// checkLogin follows the requests that a login makes to a protected site.
func (r *reviewer) checkLogin(v *view) {
	if !slices.ContainsFunc(v.trips(), trip.guarded) {
		return
	}
	for _, endpoint := range []string{"/login", "/finish/" + anyText} {
		if p := (probe{path: r.Prefix + endpoint, login: http.MethodGet}); !r.serves(v, p) {
			r.unserved(v, p)
		}
	}
}

// checkReceivers follows the requests that a login makes to `url`, and those of the IdPs.
func (r *reviewer) checkReceivers() {
	r.checkReceiver("`url`", r.Hub, probe{path: r.Prefix + "/login", login: http.MethodGet})
	var receivers []string
	for _, name := range r.Names() {
		receivers = append(receivers, r.Connections[name].ACSURL, r.Connections[name].SLOURL)
	}
	ordinary := false
	for _, text := range receivers {
		u, err := url.Parse(text)
		if err != nil {
			continue
		}
		o, p := web.Of(u), probe{path: cmp.Or(u.Path, "/"), login: http.MethodPost}
		if o != r.Hub || !strings.HasPrefix(p.path, r.Prefix+"/") {
			r.checkReceiver("`acs_url` or `slo_url`", o, p)
		} else if !ordinary {
			ordinary = true
			r.checkReceiver("`url`", o, p)
		}
	}
}

// checkLogoutURL finds a logout that would sign the user in again.
func (r *reviewer) checkLogoutURL() {
	link, ours := r.Origins.ParseLink(r.LogoutURL, r.Hub)
	if !ours {
		return
	}
	path, _, _ := strings.Cut(link.Rest, "?")
	for _, v := range r.viewsAt(link.Origin) {
		if !strings.HasPrefix(path, r.Prefix+"/") && !slices.ContainsFunc(v.trace(v.Nodes, probe{path: path}), func(t trip) bool { return !t.guarded() }) {
			r.find(v, nil, "`logout_url` is %s, which needs a login, so a logout would start one. List it in `public`, or choose another page.", path)
		}
	}
}

func (r *reviewer) checkReceiver(option string, o web.Origin, p probe) {
	// Behind forward auth, another proxy sends the endpoints here under any name.
	relayed := slices.ContainsFunc(r.views, func(v *view) bool { return v.meets(sites.Verify) })
	candidates := r.viewsAt(o)
	if relayed {
		candidates = append(candidates, slices.DeleteFunc(slices.Clone(r.views), func(v *view) bool {
			return !slices.ContainsFunc(v.Nodes, func(n *sites.Node) bool { return n.Kind == sites.Endpoints })
		})...)
	}
	switch {
	case len(candidates) == 0:
		r.find(&view{name: o.String()}, nil, "no site serves this address, which is in %s. Correct it, or add the site with `saml_endpoints`.", option)
	case !slices.ContainsFunc(candidates, func(v *view) bool { return r.serves(v, p) }):
		r.unserved(candidates[0], p)
	}
}

// viewsAt lists the view that each server has for o, those that name its host first.
func (r *reviewer) viewsAt(o web.Origin) (found []*view) {
	name := strings.Trim(o.Hostname(), "[]")
	for _, fits := range []func(host string) bool{
		func(host string) bool { return strings.EqualFold(host, name) },
		func(host string) bool { return host != "" },
		func(string) bool { return true },
	} {
		for _, v := range r.views {
			taken := slices.ContainsFunc(found, func(other *view) bool { return other.Server == v.Server })
			if !taken && slices.ContainsFunc(v.hosts, func(host string) bool {
				return fits(host) && slices.ContainsFunc(v.portsOrNone(), func(port string) bool { return v.reaches(o, host, port) })
			}) {
				found = append(found, v)
			}
		}
	}
	return found
}

// serves reports whether v has our endpoints on p's way, and finds what runs ahead of them and stops every such request.
func (r *reviewer) serves(v *view, p probe) bool {
	var stopper hit
	for _, t := range v.trace(v.Nodes, p) {
		ours := slices.IndexFunc(t.hits, func(h hit) bool { return h.Kind == sites.Gate || h.Kind == sites.Endpoints })
		if ours < 0 {
			continue
		}
		i := slices.IndexFunc(t.hits[:ours], func(h hit) bool { return h.harm != "" || h.postHarm != "" && p.login == http.MethodPost })
		if i < 0 {
			return true
		}
		if stopper.Node == nil {
			stopper = t.hits[i]
		}
	}
	if stopper.Node != nil {
		r.find(v, stopper.Node, "logins fail, as `%s` gets %s before our endpoints and %s. Give it a matcher with `not path %s`.",
			stopper.name, shown(p.path), cmp.Or(stopper.harm, stopper.postHarm), r.patternFor(p))
	}
	return stopper.Node != nil
}

func (r *reviewer) unserved(v *view, p probe) {
	r.find(v, nil, "logins fail, as nothing serves %s. Add `saml_endpoints` to the site, outside any `handle` or `route`.", r.patternFor(p))
}

func (r *reviewer) patternFor(p probe) string {
	if strings.HasPrefix(p.path, r.Prefix+"/") {
		return r.Prefix + "/*"
	}
	return p.path
}
