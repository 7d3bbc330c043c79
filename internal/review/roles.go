package review

import (
	"cmp"
	"fmt"
	"net/http"
	"reflect"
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
	// proxies and files say that it hands the path to an app, or to a file system. source says which.
	proxies, files bool
	source         string
	// fails is the status with which it can send a request to `handle_errors`, or anyStatus.
	fails string
	// strips is whether it takes a prefix off the path, and tries whether it goes by the files that exist.
	strips, tries bool
	// copies is whether it fills in placeholders at once, and keeps the result.
	copies bool
	// harm is what it does to a login that it runs ahead of, and postHarm to the IdP's answer alone.
	harm, postHarm string
}

const anyStatus = "?"

// minBody is the least that leaves room for a SAML response with many groups.
const minBody = 64_000

func roleOf(n *sites.Node) role {
	const answered, asks = "answers it", "asks for a login of its own"
	switch h := n.Handler.(type) {
	case sites.Describer:
		return role{name: string(n.Kind), answers: n.Kind == sites.Verify}
	case *caddyhttp.StaticResponse:
		r := role{name: "respond", answers: true, refuses: h.Abort || h.StatusCode >= "3", source: fmt.Sprintf("%p", h), harm: answered}
		if h.Abort {
			r.name, r.harm = "abort", "drops it"
		} else if h.Headers["Location"] != nil {
			r.name, r.harm = "redir", "redirects it"
		}
		return r
	case *caddyhttp.StaticError:
		return role{name: "error", answers: true, refuses: true, fails: cmp.Or(string(h.StatusCode), "500"), harm: "fails it"}
	case *reverseproxy.Handler:
		if h.Rewrite != nil && slices.ContainsFunc(h.HandleResponse, takes(http.StatusOK)) {
			return role{name: "forward_auth", fails: "502", harm: asks}
		}
		return role{name: "reverse_proxy", answers: true, proxies: true, source: fmt.Sprint(h.Upstreams), fails: "502", harm: answered}
	case *fileserver.FileServer:
		if h.PassThru {
			return role{}
		}
		return role{name: "file_server", answers: true, files: true, source: strings.TrimPrefix(h.Root, "{http.vars.root}"), fails: "404", harm: answered}
	case *caddyauth.Authentication:
		return role{name: "basic_auth", fails: "401", harm: asks}
	case *intercept.Intercept:
		if slices.ContainsFunc(h.HandleResponse, takes(http.StatusOK, http.StatusFound, http.StatusSeeOther)) {
			return role{name: "intercept", harm: "replaces our answer"}
		}
	case *requestbody.RequestBody:
		r := role{name: "request_body"}
		if h.MaxSize > 0 {
			r.fails = "413"
		}
		if h.Set != "" {
			r.postHarm = "replaces the IdP's answer"
		} else if h.MaxSize > 0 && h.MaxSize < minBody {
			r.postHarm = fmt.Sprintf("allows %d bytes, where an IdP's answer can have %d", h.MaxSize, minBody)
		}
		return r
	case *headers.Handler:
		if h.Request != nil {
			return role{name: "request_header", copies: true, harm: headerHarm(h.Request)}
		}
	case *caddyhttp.VarsMiddleware:
		root, _ := (*h)["root"].(string)
		return role{name: "vars", copies: true, source: root}
	case *rewrite.Rewrite:
		return rewriteRole(n, h)
	default:
		// The rest of Caddy's own do not fail before the next handler has run. A plug-in may.
		if t := reflect.TypeOf(h); t.Kind() == reflect.Pointer && !strings.HasPrefix(t.Elem().PkgPath(), caddy.ImportPath) {
			return role{name: caddy.GetModuleName(h), fails: anyStatus}
		}
	}
	return role{}
}

func takes(statuses ...int) func(caddyhttp.ResponseHandler) bool {
	return func(h caddyhttp.ResponseHandler) bool {
		return h.Match == nil || slices.ContainsFunc(statuses, func(status int) bool { return h.Match.Match(status, nil) })
	}
}

func headerHarm(ops *headers.HeaderOps) string {
	for _, name := range []string{"Cookie", "Host"} {
		changed := slices.Clone(ops.Delete)
		for set := range ops.Set {
			changed = append(changed, set)
		}
		if slices.ContainsFunc(changed, func(pattern string) bool { return web.Match(strings.ToLower(pattern), strings.ToLower(name)) }) {
			return "takes away its " + name + " header"
		}
	}
	return ""
}

func rewriteRole(n *sites.Node, h *rewrite.Rewrite) role {
	r := role{name: "rewrite", strips: h.StripPathPrefix != ""}
	if r.strips {
		r.name = "handle_path` or `uri strip_prefix"
	} else if h.URI == "" {
		r.name = "uri"
	}
	for _, m := range flatten(n.Within[len(n.Within)-1].Match) {
		if file, ok := m.(*fileserver.MatchFile); ok {
			r.name, r.tries = "try_files", true
			_, r.fails, _ = strings.Cut(strings.Join(file.TryFiles, " "), " =")
		}
	}
	return r
}
