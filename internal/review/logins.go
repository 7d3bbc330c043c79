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

// These checks follow the requests of a login and a logout.

// checkLogin follows the requests that a login makes to a protected site.
func (r *reviewer) checkLogin(v *view) {
	if !v.needsLogin() {
		return
	}
	for _, endpoint := range []string{"/login", "/finish/" + anyText} {
		p := probe{path: r.Prefix + endpoint, loginMethod: http.MethodGet}
		if !r.checkEndpoint(v, p) {
			r.warnUnserved(v, p)
		}
	}
}

// checkReceivers follows the requests that a login makes to `url`, and those of the IdPs.
func (r *reviewer) checkReceivers() {
	r.checkReceiver("`url`", r.Hub, probe{path: r.Prefix + "/login", loginMethod: http.MethodGet})
	var receivers []string
	for _, c := range r.Directory.All() {
		receivers = append(receivers, c.ACSURL, c.SLOURL)
	}
	// The receivers under our prefix at `url` all go the same way, so one is enough.
	checkedUsual := false
	for _, receiver := range receivers {
		u, err := url.Parse(receiver)
		if err != nil {
			continue
		}
		o := web.Of(u)
		p := probe{path: cmp.Or(u.Path, "/"), loginMethod: http.MethodPost}
		if o != r.Hub || !strings.HasPrefix(p.path, r.Prefix+"/") {
			r.checkReceiver("`acs_url` or `slo_url`", o, p)
		} else if !checkedUsual {
			checkedUsual = true
			r.checkReceiver("`url`", o, p)
		}
	}
}

// checkReceiver follows p at the origin o, which the named option has.
func (r *reviewer) checkReceiver(option string, o web.Origin, p probe) {
	candidates := viewsAt(r.views, o)
	// Behind forward auth, another proxy sends the endpoints here under any name.
	if slices.ContainsFunc(r.views, func(v *view) bool { return v.meets(sites.Verify) }) {
		for _, v := range r.views {
			if slices.ContainsFunc(v.Nodes, func(n *sites.Node) bool { return n.Kind == sites.Endpoints }) {
				candidates = append(candidates, v)
			}
		}
	}
	if len(candidates) == 0 {
		r.warnings.add(o.String(), nil,
			problemf("no site serves this address, which is in %s.", option),
			remedyf("Correct it there."),
			remedyf("Or add a site of %s.", block(o.String(), "saml_endpoints")))
	} else if !slices.ContainsFunc(candidates, func(v *view) bool { return r.checkEndpoint(v, p) }) {
		r.warnUnserved(candidates[0], p)
	}
}

// checkEndpoint reports whether v has our endpoints on p's way. It warns if something ahead of them stops every such
// request. The remedy moves the endpoints, since an exception for their paths could open others that look like them.
func (r *reviewer) checkEndpoint(v *view, p probe) bool {
	isOurs := func(h hit) bool { return h.Kind == sites.Gate || h.Kind == sites.Endpoints || h.hides }
	stops := func(h hit) bool {
		return h.harm != "" && !r.restoresHost(h.host) || h.postHarm != "" && p.loginMethod == http.MethodPost
	}
	var stoppers []hit
	for _, t := range v.trace(v.Nodes, p) {
		ours := slices.IndexFunc(t.hits, isOurs)
		if ours < 0 {
			continue
		}
		stopper := slices.IndexFunc(t.hits[:ours], stops)
		if stopper < 0 {
			return true
		}
		stoppers = append(stoppers, t.hits[stopper])
	}
	if len(stoppers) == 0 {
		return false
	}
	if !v.hasLateDirective() {
		h := stoppers[0]
		v.warn(h.Node,
			problemf("logins fail, as `%s` gets %s before our endpoints and %s.",
				h.name, shown(p.path), cmp.Or(h.harm, h.postHarm)),
			remedyf("Add `saml_endpoints` at site level, and `order saml_endpoints first` as the last global option."))
	}
	return true
}

// restoresHost reports whether setting Host to value undoes what a load balancer has done to it.
func (r *reviewer) restoresHost(value string) bool {
	_, isOurs := r.Origins.ForHost(value)
	return isOurs || strings.EqualFold(value, "{http.request.header.X-Forwarded-Host}")
}

func (r *reviewer) warnUnserved(v *view, p probe) {
	pattern := p.path
	if strings.HasPrefix(p.path, r.Prefix+"/") {
		pattern = r.Prefix + "/*"
	}
	v.warn(nil,
		problemf("logins fail, as nothing serves %s.", pattern),
		remedyf("Add `saml_endpoints` to the site, outside any `handle` or `route`."))
}

// checkLogoutURL finds a logout that would sign the user in again.
func (r *reviewer) checkLogoutURL() {
	link, ours := r.Origins.ParseLink(r.LogoutURL, r.Hub)
	path, _, _ := strings.Cut(link.Rest, "?")
	if !ours || strings.HasPrefix(path, r.Prefix+"/") {
		return
	}
	for _, v := range viewsAt(r.views, link.Origin) {
		trips := v.trace(v.Nodes, probe{path: path})
		if !slices.ContainsFunc(trips, func(t trip) bool { return !t.guarded() }) {
			v.warn(nil,
				problemf("`logout_url` is %s, which needs a login, so a logout would start one.", path),
				remedyf("Remove `logout_url`, to end at our own page."),
				remedyf("Or name a page that needs no login."))
		}
	}
}
