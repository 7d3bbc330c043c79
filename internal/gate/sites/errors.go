package sites

import (
	"errors"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"
)

// A request that fails before it meets a directive goes to the error routes with all that the client sent.
// Caddy has no hook there, so we put a route of our own, the guard, before them.

// ErrorRoutes is the `handle_errors` of a server, or the `errors` of a subroute.
type ErrorRoutes struct {
	// Server is nil for those of a subroute.
	Server *caddyhttp.Server

	config *caddyhttp.HTTPErrorConfig
	// main holds the routes whose errors they handle.
	main caddyhttp.RouteList
}

// errorRoutesAround lists the error routes that catch the errors of the handler that ctx is provisioning.
func errorRoutesAround(ctx caddy.Context) (all []ErrorRoutes) {
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok {
		all = append(all, ErrorRoutes{Server: server, config: server.Errors, main: server.Routes})
	}
	for _, module := range ctx.Modules() {
		if subroute, ok := module.(*caddyhttp.Subroute); ok {
			all = append(all, ErrorRoutes{config: subroute.Errors, main: subroute.Routes})
		}
	}
	return slices.DeleteFunc(all, func(e ErrorRoutes) bool { return e.config == nil || len(e.config.Routes) == 0 })
}

// guard has handler run before the error routes, and reports whether it could. It must be called while provisioning.
func (e ErrorRoutes) guard(ctx caddy.Context, handler caddyhttp.MiddlewareHandler) (guarded bool, err error) {
	first := caddyhttp.RouteList{{Handlers: []caddyhttp.MiddlewareHandler{handler}}}
	if err := first.Provision(ctx); err != nil {
		return false, err
	}
	if awaitsProvisioning(e.config.Routes) {
		if !awaitsProvisioning(e.main) {
			return false, nil // Caddy is going through the error routes right now, so they cannot be replaced
		}
		e.config.Routes = slices.Concat(first, e.config.Routes)
		return true, nil
	}
	// A server compiles its error routes once they are provisioned, and its named routes come after that.
	// But a subroute compiles its own for each request, and every `handle_errors` of a Caddyfile is one.
	var subroutes []*caddyhttp.Subroute
	for _, route := range e.config.Routes {
		if len(route.Handlers) == 0 {
			continue
		}
		subroute, ok := route.Handlers[0].(*caddyhttp.Subroute)
		if !ok {
			return false, nil
		}
		subroutes = append(subroutes, subroute)
	}
	for _, subroute := range subroutes {
		subroute.Routes = slices.Concat(first, subroute.Routes)
	}
	return true, nil
}

// awaitsProvisioning goes by the JSON, which Caddy drops once it has provisioned a route.
func awaitsProvisioning(routes caddyhttp.RouteList) bool {
	return slices.ContainsFunc(routes, func(route caddyhttp.Route) bool { return route.HandlersRaw != nil })
}

// HaveOurHandler reports whether one of our handlers stands in the error routes of a subroute.
func (e ErrorRoutes) HaveOurHandler() bool {
	var w walker
	w.routes(e.config.Routes, nil, true)
	return slices.ContainsFunc(w.nodes, (*Node).IsOurs)
}

// Find returns the site that serves a request to server, or nil.
func Find(sites []*Site, server *caddyhttp.Server, r *http.Request) *Site {
	var catchAll *Site
	for _, site := range sites {
		if site.Server != server {
			continue
		}
		if len(site.Hosts) == 0 {
			catchAll = site
		} else if ok, _ := site.Hosts.MatchWithError(r); ok {
			return site
		}
	}
	return catchAll
}

// ErrorStatus returns the status of the error that has brought r to the error routes.
func ErrorStatus(r *http.Request) int {
	failed, _ := r.Context().Value(caddyhttp.ErrorCtxKey).(error)
	if handlerErr, ok := errors.AsType[caddyhttp.HandlerError](failed); ok && handlerErr.StatusCode != 0 {
		return handlerErr.StatusCode
	}
	return http.StatusInternalServerError
}

// Unrouted returns the status with which Caddy has failed r before any route, or 0 if it has not.
func Unrouted(r *http.Request) int {
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = r.Host
	}
	status := ErrorStatus(r)
	const longestMethod = 32
	badHost := strings.Trim(host, ".") == "" || !httpguts.ValidHostHeader(r.Host)
	// With strict_sni_host, a Host that is not the TLS name is misdirected.
	if len(r.Method) > longestMethod || badHost || status == http.StatusMisdirectedRequest {
		return status
	}
	return 0
}
