package review

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/caddyauth"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/requestbody"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// role is what a handler does, as far as a review goes. The zero role does nothing that matters.
type role struct {
	// name is that of its directive.
	name string
	// answers is whether no later handler runs, and refuses whether that answer is a redirect or an error.
	answers, refuses bool
	// location is where it redirects to, with its placeholders.
	location string
	// proxies and files say that it hands the path to an app, or to a file system. source says which.
	proxies, files bool
	source         string
	// fastCGI is whether the app is a FastCGI server.
	fastCGI bool
	// root is the folder that it sets as the site's `root`.
	root string
	// failsWith is the status with which it can send a request to `handle_errors`, or anyStatus.
	failsWith string
	// strips is whether it takes a prefix off the path, and tries whether it goes by the files that exist.
	strips, tries bool
	// copies is whether it fills in placeholders at once, and keeps the result.
	copies bool
	// harm is what it does to a login that it runs ahead of, and postHarm to the IdP's answer alone.
	harm, postHarm string
	// host is what it sets the Host header to, if that is all its harm.
	host string
}

const (
	anyStatus       = "?"
	rootPlaceholder = "{http.vars.root}"
	// minBody is the least that leaves room for a SAML response with many groups.
	minBody = 64_000

	harmAnswers = "answers it"
	harmAsks    = "asks for a login of its own"
)

func roleOf(n *sites.Node) role {
	switch h := n.Handler.(type) {
	case sites.Describer:
		return role{name: string(n.Kind), answers: n.Kind == sites.Verify}
	case *caddyhttp.StaticResponse:
		return responseRole(h)
	case *caddyhttp.StaticError:
		status := cmp.Or(string(h.StatusCode), "500")
		return role{name: "error", answers: true, refuses: true, failsWith: status, harm: "fails it"}
	case *reverseproxy.Handler:
		return proxyRole(h)
	case *fileserver.FileServer:
		if !h.PassThru {
			r := role{name: "file_server", answers: true, files: true, failsWith: "404", harm: harmAnswers}
			r.source = strings.TrimPrefix(h.Root, rootPlaceholder)
			return r
		}
	case *caddyauth.Authentication:
		return role{name: "basic_auth", failsWith: "401", harm: harmAsks}
	case *intercept.Intercept:
		if handlesAny(h.HandleResponse, http.StatusOK, http.StatusFound, http.StatusSeeOther) {
			return role{name: "intercept", harm: "replaces our answer"}
		}
	case *requestbody.RequestBody:
		return bodyRole(h)
	case *headers.Handler:
		if h.Request != nil {
			return requestHeaderRole(h.Request)
		}
	case *caddyhttp.VarsMiddleware:
		root, _ := (*h)["root"].(string)
		return role{name: "vars", copies: true, source: root, root: root}
	case *rewrite.Rewrite:
		return rewriteRole(n, h)
	}
	if caddy.GetModuleID(n.Handler) == "http.handlers.metrics" {
		return role{name: "metrics", answers: true, harm: harmAnswers}
	}
	// The rest of Caddy's own do not fail before the next handler has run. A plug-in may.
	if n.IsForeign() {
		return role{name: caddy.GetModuleName(n.Handler), failsWith: anyStatus}
	}
	return role{}
}

func responseRole(h *caddyhttp.StaticResponse) role {
	r := role{name: "respond", answers: true, source: fmt.Sprintf("%p", h), harm: harmAnswers}
	// A status that is a placeholder may be any.
	status := string(h.StatusCode)
	r.refuses = h.Abort || status >= "3" && !strings.HasPrefix(status, "{")
	if h.Abort {
		r.name = "abort"
		r.harm = "drops it"
	} else if location := h.Headers.Get("Location"); location != "" {
		r.name = "redir"
		r.harm = "redirects it"
		r.location = location
	}
	return r
}

func proxyRole(h *reverseproxy.Handler) role {
	if h.Rewrite != nil && handlesAny(h.HandleResponse, http.StatusOK) {
		return role{name: "forward_auth", failsWith: "502", harm: harmAsks}
	}
	r := role{name: "reverse_proxy", answers: true, proxies: true, failsWith: "502", harm: harmAnswers}
	r.source = fmt.Sprint(h.Upstreams)
	if transportOf(h).Protocol == "fastcgi" {
		r.name = "php_fastcgi"
		r.fastCGI = true
	}
	return r
}

// transport is what a review needs of a proxy's transport.
type transport struct {
	Protocol string `json:"protocol"`
	// Root is FastCGI's. It is "" or rootPlaceholder for the site's.
	Root string `json:"root"`
}

// transportOf takes a proxy that may or may not be provisioned. What does not decode is left empty.
func transportOf(h *reverseproxy.Handler) (t transport) {
	options := []byte(h.TransportRaw)
	if h.Transport != nil {
		t.Protocol = caddy.GetModuleName(h.Transport)
		options = jsonOf(h.Transport)
	}
	_ = json.Unmarshal(options, &t)
	return t
}

// handlesAny reports whether one of handlers takes an answer with one of statuses.
func handlesAny(handlers []caddyhttp.ResponseHandler, statuses ...int) bool {
	for _, h := range handlers {
		for _, status := range statuses {
			if h.Match == nil || h.Match.Match(status, nil) {
				return true
			}
		}
	}
	return false
}

func bodyRole(h *requestbody.RequestBody) role {
	r := role{name: "request_body"}
	if h.MaxSize > 0 {
		r.failsWith = "413"
	}
	if h.Set != "" {
		r.postHarm = "replaces the IdP's answer"
	} else if h.MaxSize > 0 && h.MaxSize < minBody {
		r.postHarm = fmt.Sprintf("allows %d bytes, where an IdP's answer can have %d", h.MaxSize, minBody)
	}
	return r
}

func requestHeaderRole(ops *headers.HeaderOps) role {
	r := role{name: "request_header", copies: true}
	if discards(ops, "Cookie") {
		r.harm = "takes away its Cookie header"
	} else if discards(ops, "Host") {
		r.harm = "takes away its Host header"
		r.host = ops.Set.Get("Host")
	}
	return r
}

// discards reports whether ops deletes or overwrites the header of that name.
func discards(ops *headers.HeaderOps, name string) bool {
	for set := range ops.Set {
		if strings.EqualFold(set, name) {
			return true
		}
	}
	return slices.ContainsFunc(ops.Delete, func(pattern string) bool {
		return web.Match(strings.ToLower(pattern), strings.ToLower(name))
	})
}

func rewriteRole(n *sites.Node, h *rewrite.Rewrite) role {
	r := role{name: "rewrite", strips: h.StripPathPrefix != ""}
	if r.strips {
		r.name = "handle_path` or `uri strip_prefix" // warnings put a name between backquotes
	} else if h.URI == "" {
		r.name = "uri"
	}
	for _, m := range flatten(n.Within[len(n.Within)-1].Match) {
		if file, ok := m.(*fileserver.MatchFile); ok {
			r.name = "try_files"
			r.tries = true
			_, r.failsWith, _ = strings.Cut(strings.Join(file.TryFiles, " "), " =")
		}
	}
	return r
}

// jsonOf returns a module's options. Of one that is provisioned, the modules inside it are missing.
func jsonOf[T any](module T) []byte {
	text, _ := json.Marshal(module)
	return text
}
