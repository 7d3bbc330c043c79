package sites

import (
	"cmp"
	"io/fs"
	"maps"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy/fastcgi"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Which script runs for /panel/ is settled after the directive, by php_fastcgi and by what is on disk.
// To learn it in time, a dry run takes a copy of the request through the later routes. It uses Caddy's
// own matchers, runs only the handlers that rewrite or set variables, and stops at the one that would answer.

// The variables that `root` and `fs` set.
const (
	siteRoot       = "{http.vars.root}"
	siteFileSystem = "{http.vars.fs}"
)

// bearsOnDestination is false for the handlers of a plain proxied site, which thus pays for no dry run.
func (n *Node) bearsOnDestination() bool {
	switch h := n.Handler.(type) {
	case *rewrite.Rewrite, *caddyhttp.VarsMiddleware, *fileserver.FileServer:
		return true
	case *reverseproxy.Handler:
		return FastCGI(h) != nil || h.Rewrite != nil && !isForwardAuth(h)
	}
	return false
}

// FastCGI returns the transport of a proxy that speaks FastCGI, or nil.
func FastCGI(proxy *reverseproxy.Handler) *fastcgi.Transport {
	transport, _ := proxy.Transport.(*fastcgi.Transport)
	return transport
}

// dryRun follows one request from a directive to the handler that would answer it.
type dryRun struct {
	request     *http.Request
	fileSystems caddy.FileSystems
	// entered says, for each route that was tried, whether the request went in.
	entered map[*Route]bool
	// groups lists the groups of which the request has entered a route.
	groups []string
	// laterPrefix is all that was stripped after the directive.
	laterPrefix string
	// bypassed holds the prefixes that are stripped from other requests that go to the same handlers.
	bypassed []string
	found    gate.Destination
}

// destinationOf says where the handlers after the directive would take r. position may be nil. It leaves r as it was.
func destinationOf(r *http.Request, asked string, position *position, fileSystems caddy.FileSystems) gate.Destination {
	run := dryRun{request: r, fileSystems: fileSystems, found: gate.Destination{Path: asked}}
	if position == nil {
		run.arriveAtApp()
		return run.found
	}
	if position.later == nil {
		run.arriveAtApp()
	} else {
		run.request = copyOf(r)
		run.follow(position)
	}
	run.found.Mounts = run.mounts(position.stripsBefore)
	return run.found
}

// copyOf returns a request like r, with no body, whose URL, variables and placeholders can change without r's doing so.
func copyOf(r *http.Request) *http.Request {
	sent := exchange.Sent(r)
	copied := r.WithContext(r.Context())
	copied.Body = http.NoBody

	// PrepareRequest notes the target that it is given as the one that the client sent.
	copied.Method, copied.URL, copied.RequestURI = sent.Method, sent.URL, sent.RequestURI
	replacer := caddy.NewReplacer()
	server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	copied = caddyhttp.PrepareRequest(copied, replacer, nil, server)
	copied.Method, copied.URL, copied.RequestURI = r.Method, new(*r.URL), r.RequestURI

	maps.Copy(variablesOf(copied), variablesOf(r))
	replacer.Map(exchange.Replacer(r).Get)
	return copied
}

func variablesOf(r *http.Request) map[string]any {
	variables, _ := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
	return variables
}

// follow goes through the handlers after the directive until one would answer.
func (run *dryRun) follow(position *position) {
	run.entered = map[*Route]bool{}
	last := position.node
	for _, node := range position.later {
		if !last.Leads(node) {
			continue
		}
		routes := node.apart(position.node)
		missed := slices.IndexFunc(routes, func(route *Route) bool { return !run.enters(route) })
		if missed < 0 {
			last = node
			if answers := run.visit(node); answers {
				return
			}
			continue
		}
		// Such as `uri /tool/* strip_prefix /tool`: a request that it leaves alone goes on to the same app.
		if prefix := node.strippedPrefix(); prefix != "" && missed == len(routes)-1 && routes[missed].handlers == 1 {
			run.bypassed = append(run.bypassed, run.laterPrefix+run.expandPrefix(prefix))
		}
	}
	run.arriveAtApp() // a handler of another module may answer
}

// enters reports whether the request goes into route. As in Caddy, each route is tried once.
func (run *dryRun) enters(route *Route) bool {
	entered, tried := run.entered[route]
	if tried || route.OnAnswer || slices.Contains(run.groups, route.Group) {
		return entered
	}
	entered, _ = route.Match.AnyMatchWithError(run.request)
	run.entered[route] = entered
	if entered && route.Group != "" {
		run.groups = append(run.groups, route.Group)
	}
	return entered
}

var nothingNext = caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil })

// visit does to the request what node's handler would, and reports whether that handler would answer it.
func (run *dryRun) visit(node *Node) (answers bool) {
	switch h := node.Handler.(type) {
	case *caddyhttp.VarsMiddleware, *maphandler.Handler:
		_ = h.ServeHTTP(nil, run.request, nothingNext) // neither writes, or fails
	case *rewrite.Rewrite:
		run.rewrite(h)
	case *fileserver.FileServer:
		return run.arriveAtFileServer(h)
	case *reverseproxy.Handler:
		return run.arriveAtProxy(h)
	case *caddyhttp.StaticResponse, *caddyhttp.StaticError:
		return true
	}
	return false
}

func (run *dryRun) rewrite(h *rewrite.Rewrite) {
	prefix := run.expandPrefix(h.StripPathPrefix)
	h.Rewrite(run.request, exchange.Replacer(run.request))
	if prefix != "" {
		run.laterPrefix += prefix
		run.found.Path = run.request.URL.Path
	}
}

// isForwardAuth reports whether proxy only asks another address, and then lets the request go on.
func isForwardAuth(proxy *reverseproxy.Handler) bool {
	return proxy.Rewrite != nil && proxy.Rewrite.Method != "" && len(proxy.HandleResponse) > 0
}

func (run *dryRun) arriveAtProxy(proxy *reverseproxy.Handler) (answers bool) {
	if isForwardAuth(proxy) {
		return false
	}
	if proxy.Rewrite != nil {
		run.rewrite(proxy.Rewrite)
	}
	if transport := FastCGI(proxy); transport != nil {
		run.found.IsScript = true
		run.found.File = scriptOf(run.request.URL.Path, transport.SplitPath)
	} else {
		run.arriveAtApp()
	}
	return true
}

// scriptOf returns the part of a path that FastCGI runs: up to the first of the extensions, wherever that stands.
// With no extensions the script is named in another way, and scriptOf returns "".
func scriptOf(requestPath string, extensions []string) string {
	if len(extensions) == 0 {
		return ""
	}
	cleaned := caddyhttp.CleanPath(requestPath, true)
	for _, extension := range extensions {
		for end := len(extension); end <= len(cleaned); end++ {
			if strings.EqualFold(cleaned[end-len(extension):end], extension) {
				return cleaned[:end]
			}
		}
	}
	return cleaned
}

// arriveAtApp ends the run at an app that serves its files itself. The site's `root`, if any, says where they are.
func (run *dryRun) arriveAtApp() {
	hasRoot := caddyhttp.GetVar(run.request.Context(), "root") != nil
	if hasRoot && run.request.URL.Path == run.found.Path {
		run.noteFile(run.stat(siteFileSystem, siteRoot, run.found.Path))
	}
}

func (run *dryRun) arriveAtFileServer(server *fileserver.FileServer) (answers bool) {
	stat := func(name string) diskFile {
		return run.stat(cmp.Or(server.FileSystem, siteFileSystem), cmp.Or(server.Root, siteRoot), name)
	}
	requested := run.request.URL.Path
	file := stat(requested)
	info := file.info
	if info != nil && info.IsDir() {
		for _, index := range server.IndexNames {
			name := path.Join(requested, exchange.Replacer(run.request).ReplaceAll(index, ""))
			if stat(name).info != nil {
				run.found.File = name
				return true
			}
		}
	}
	if server.PassThru && (info == nil || info.IsDir() && server.Browse == nil) {
		return false
	}
	run.found.File = requested
	if requested == run.found.Path {
		run.noteFile(file)
	}
	return true
}

// diskFile is a name on disk. info is nil if there is no such file.
type diskFile struct {
	name string
	info fs.FileInfo
}

// stat looks a path up under a root. fileSystem and root may hold placeholders.
func (run *dryRun) stat(fileSystem, root, name string) diskFile {
	replacer := exchange.Replacer(run.request)
	file := diskFile{name: caddyhttp.SanitizedPathJoin(replacer.ReplaceAll(root, "."), name)}
	if files, ok := run.fileSystems.Get(replacer.ReplaceAll(fileSystem, "")); ok {
		if info, err := fs.Stat(files, file.name); err == nil {
			file.info = info
		}
	}
	return file
}

// noteFile records the file that the asked path names.
func (run *dryRun) noteFile(file diskFile) {
	run.found.OnDisk = file.name
	run.found.Exists = file.info != nil && file.info.Mode().IsRegular()
}

// expandPrefix fills in the placeholders of a prefix, and gives it a slash at its start and none at its end.
func (run *dryRun) expandPrefix(prefix string) string {
	prefix = strings.Trim(exchange.Replacer(run.request).ReplaceAll(prefix, ""), "/")
	if prefix == "" {
		return ""
	}
	return "/" + prefix
}

// mounts lists the prefixes under which a matcher may name the app's paths: what was stripped after the
// directive, and before that any of what can be stripped before it. It returns nil if there are none.
func (run *dryRun) mounts(stripsBefore []strip) []string {
	if run.laterPrefix == "" && len(stripsBefore)+len(run.bypassed) == 0 {
		return nil
	}
	mounts := append(run.bypassed, run.laterPrefix)
	nested := run.laterPrefix
	for _, strip := range slices.Backward(stripsBefore) {
		prefix := run.expandPrefix(strip.prefix)
		nested = prefix + nested
		mounts = append(mounts, prefix+run.laterPrefix, nested)
	}
	slices.Sort(mounts)
	return slices.Compact(mounts)
}
