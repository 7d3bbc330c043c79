package directives

import "cmp"

// A form is one usual way to write a directive. Its texts may hold these words:
//
//	BASE       the prefix that paths have where the directive stands
//	PROXY      the directive that passes a request to the app
//	UPSTREAM   the app's address
//	AUTH       the address of a service that allows every request
//	WWW        a folder of files
//	HASH       the hash of basicPassword
type form struct {
	directive, name string
	// site stands at the level of the site, text where the layout puts it, and app in place of PROXY.
	site, text, app string
	// paths are asked for besides the usual ones. All are protected.
	paths []string
	// aliases are paths that text rewrites to protected ones.
	aliases []string
	// header goes with every request, as names and values in turn.
	header []string

	// rewrites says that it changes the path, so it is tried with every kind of gate.
	rewrites bool
	// answers is a path that it may answer itself, before the gate runs.
	answers string
	// changes is a path whose body is never the same twice.
	changes string
	// behindGate says that it changes what the gate must read, so it can only follow it.
	behindGate bool
	// unseen says that neither the client nor the app can tell that it is there.
	unseen bool
}

func (f form) appText() string { return cmp.Or(f.app, proxy) }

// excused gives the reason for each directive that has no form.
var excused = map[string]string{
	"bind":           "it adds no handler, and every site of the matrix has it",
	"tls":            "it adds no handler, and the browser tests sign in over TLS",
	"saml":           "it is the gate of every layout",
	"saml_endpoints": "it is part of the layouts with handle_path",
	"saml_verify":    "it answers forward-auth calls in place of an app, and has tests of its own",
}

const (
	basicPassword    = "sesame"
	basicCredentials = "Basic ZG9vcjpzZXNhbWU=" // door:sesame
)

var forms = []form{
	{
		directive: "tracing",
		name:      "span",
		text:      "tracing {\nspan app\n}",
		header:    []string{"Traceparent", "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"},
		app:       "reverse_proxy UPSTREAM {\nheader_up -Traceparent\nheader_up Trace {vars.trace_id}\n}",
	},
	{directive: "map", name: "by method", text: "map {method} {mapped} {\nPOST writes\ndefault reads\n}"},
	{directive: "map", name: "by path", text: "map {path} {mapped} {\n~/([a-z]+)$ leaf-${1}\n}"},
	{directive: "vars", name: "literal", text: "vars mark plain"},
	{directive: "vars", name: "placeholder", text: "vars mark {query.q}"},
	{directive: "fs", name: "default", text: "fs default\nroot * WWW", app: "file_server", paths: filePaths},
	{directive: "root", name: "folder", text: "root * WWW"},

	{directive: "log", name: "default", site: "log", unseen: true},
	{
		directive: "log",
		name:      "filtered",
		unseen:    true,
		site:      "log {\noutput discard\nformat filter {\nrequest>headers>User-Agent delete\n}\n}",
	},
	{directive: "log_append", name: "user", site: quietLog, text: "log_append user {http.auth.user.id}", unseen: true},
	{
		directive: "log_append",
		name:      "bodies",
		site:      quietLog,
		unseen:    true,
		text:      "log_append in {http.request.body}\nlog_append out {http.response.body}",
	},
	{directive: "log_skip", name: "path", site: quietLog, text: "log_skip BASE/private/*", unseen: true},
	{directive: "skip_log", name: "all", site: quietLog, text: "skip_log", unseen: true},
	{directive: "log_name", name: "other", site: quietLog, text: "log_name other", unseen: true},
	{directive: "log_level", name: "debug", site: quietLog, text: "log_level debug", unseen: true},

	{directive: "header", name: "set and add", text: "header X-Frame-Options DENY\nheader +Set-Cookie seen=1"},
	{
		directive: "header",
		name:      "hardening",
		text: `header {
		Content-Security-Policy "default-src 'self'"
		Strict-Transport-Security max-age=31536000
		Referrer-Policy no-referrer
		-Server
	}`,
	},
	{directive: "header", name: "deferred placeholders", text: `header >Asked "{method} {host} {uri}"`},
	{
		directive: "header",
		name:      "default",
		text: `header ?Cache-Control max-age=3600
		header ?Content-Language en`,
	},
	{directive: "header", name: "public caching", text: `header Cache-Control "public, max-age=3600"`},
	{directive: "header", name: "deferred public caching", text: `header >Cache-Control "public, max-age=3600"`},
	{directive: "header", name: "cookie attributes", text: `header >Set-Cookie (.*) "$1; SameSite=None; Secure"`},
	{directive: "header", name: "replace", text: "header >Location http:// https://", paths: []string{"/private/moved"}},
	{directive: "header", name: "by status", text: "header {\nOutcome good\nmatch status 2xx\n}"},
	{
		directive: "request_header",
		name:      "set and delete",
		text:      "request_header Added {method}\nrequest_header -Accept-Language",
	},
	{directive: "request_header", name: "host", text: "request_header Host inner.test", behindGate: true},
	{directive: "request_header", name: "no cookies", text: "request_header -Cookie", behindGate: true},
	{directive: "request_body", name: "limit", text: "request_body {\nmax_size 1MB\n}", unseen: true},
	{directive: "request_body", name: "set", text: "request_body BASE/private/* {\nset replaced\n}"},
	{
		directive: "timeouts",
		name:      "read and write",
		text:      "timeouts {\nread_timeout 5m\nwrite_timeout 5m\n}",
		unseen:    true,
	},

	{
		directive: "redir",
		name:      "path",
		text:      "redir BASE/private/old /private/page 308",
		paths:     []string{"/private/old"},
		answers:   "/private/old",
	},
	{directive: "method", name: "matched", text: "@post {\nmethod POST\npath BASE/private/*\n}\nmethod @post PUT"},
	{directive: "method", name: "all", text: "method POST"},
	{directive: "rewrite", name: "front controller", text: "rewrite * BASE/index.php?{query}&p={path}", rewrites: true},
	{directive: "rewrite", name: "add a prefix", text: "rewrite * BASE/v2{uri}", rewrites: true},
	{
		directive: "rewrite",
		name:      "alias",
		text:      "rewrite BASE/short BASE/private/page",
		aliases:   []string{"/short"},
		unseen:    true,
		rewrites:  true,
	},
	{directive: "rewrite", name: "to an open path", text: "rewrite BASE/private/page BASE/open/page", rewrites: true},
	{
		directive: "uri",
		name:      "strip_prefix",
		text:      "uri BASE/private/* strip_prefix /private",
		rewrites:  true,
		unseen:    true,
	},
	{
		directive: "uri",
		name:      "strip_suffix",
		text:      "uri strip_suffix .html",
		paths:     []string{"/private/page.html"},
		rewrites:  true,
	},
	{directive: "uri", name: "replace", text: "uri replace /private/ /inner/", rewrites: true},
	{
		directive: "uri",
		name:      "path_regexp",
		text:      "uri path_regexp /v[0-9]+/ /",
		paths:     []string{"/private/v1/page"},
		aliases:   []string{"/v1/private/page"},
		rewrites:  true,
	},
	{directive: "uri", name: "query", text: "uri query {\n+from proxy\n-q\n-code\n}"},
	{
		directive: "try_files",
		name:      "front controller",
		text:      "root * WWW\ntry_files {path} BASE/index.php",
		paths:     filePaths,
		rewrites:  true,
	},
	{
		directive: "try_files",
		name:      "extension",
		text:      "root * WWW\ntry_files {path}.txt {path}",
		app:       "file_server",
		paths:     []string{"/private/file"},
		rewrites:  true,
	},
	{
		directive:  "try_files",
		name:       "or an error",
		text:       "root * WWW\ntry_files {path} =404",
		app:        "file_server",
		paths:      filePaths,
		behindGate: true,
	},

	{
		directive: "try_files",
		name:      "single-page app",
		text:      "root * WWW\nencode\ntry_files {path} BASE/index.html",
		app:       "file_server",
		paths:     filePaths,
		rewrites:  true,
	},
	{
		directive: "try_files",
		name:      "single-page app with an API",
		text:      "encode",
		app: `handle /private/api/* {
		PROXY
	}
	handle {
		root * WWW
		try_files {path} /index.html
		file_server
	}`,
		paths:    []string{"/private/api/orders", "/private/file.txt"},
		rewrites: true,
	},
	{
		directive: "try_files",
		name:      "single-page app that is revalidated",
		text:      "root * WWW",
		app: `route {
		try_files {path} /index.html
		header /index.html Cache-Control "public, max-age=0, must-revalidate"
	}
	file_server`,
		paths:    filePaths,
		rewrites: true,
	},

	{
		directive: "basic_auth",
		name:      "all",
		text:      "basic_auth {\ndoor HASH\n}",
		header:    []string{"Authorization", basicCredentials},
		unseen:    true,
	},
	{
		directive: "basicauth",
		name:      "path",
		text:      "basicauth BASE/private/* {\ndoor HASH\n}",
		header:    []string{"Authorization", basicCredentials},
		unseen:    true,
	},
	{directive: "forward_auth", name: "copy_headers", text: "forward_auth AUTH {\nuri /check\ncopy_headers Licence\n}"},
	{directive: "encode", name: "default", text: "encode"},
	{
		directive: "encode",
		name:      "everything",
		text:      "encode {\ngzip\nminimum_length 1\nmatch {\nheader Content-Type *\n}\n}",
	},
	{directive: "push", name: "resource", text: "push * /private/file.txt", unseen: true},
	{
		directive: "intercept",
		name:      "replace_status",
		text:      "intercept {\n@missing status 404\nreplace_status @missing 410\n}",
	},
	{
		directive: "intercept",
		name:      "X-Accel-Redirect",
		paths:     []string{"/private/accel"},
		text: `intercept {
		@accel header X-Accel-Redirect *
		handle_response @accel {
			root * WWW
			rewrite * {resp.header.X-Accel-Redirect}
			method * GET
			file_server
		}
	}`,
	},
	{
		directive: "intercept",
		name:      "error page from the app",
		text: `intercept {
		@failed status 4xx 5xx
		handle_response @failed {
			rewrite * /errors/{resp.status_code}
			method * GET
			reverse_proxy UPSTREAM
		}
	}`,
	},
	{directive: "templates", name: "default", text: "templates"},
	{directive: "templates", name: "other delimiters", text: "templates {\nbetween [[ ]]\n}"},
	{directive: "templates", name: "JSON too", text: "templates {\nmime text/html application/json\n}"},
	{directive: "templates", name: "httpInclude", text: "templates", paths: []string{"/private/including"}},

	{directive: "invoke", name: "middleware", text: "invoke mark"},
	{directive: "invoke", name: "app", app: "invoke app"},
	{
		directive: "handle",
		name:      "siblings",
		app:       "handle /private/page {\nrespond \"" + secret + "\"\n}\nhandle {\nPROXY\n}",
	},
	{
		directive: "handle_path",
		name:      "protected prefix",
		app:       "handle_path /private/* {\nPROXY\n}\nhandle {\nPROXY\n}",
		rewrites:  true,
	},
	{
		directive: "route",
		name:      "own order",
		app:       "route {\nrequest_header Before {path}\nrewrite * /v2{uri}\nPROXY\n}",
		rewrites:  true,
	},
	{
		directive: "handle_errors",
		name:      "respond",
		site:      "handle_errors {\nrespond \"{err.status_code} at {method} {uri}\"\n}",
	},
	{
		directive: "handle_errors",
		name:      "files",
		site:      "handle_errors {\nroot * WWW\nrewrite * /errors/page.html\ntemplates\nfile_server\n}",
	},
	{
		directive: "handle_errors",
		name:      "proxy",
		site:      "handle_errors {\nrewrite * /errors/{err.status_code}\nmethod GET\nreverse_proxy UPSTREAM\n}",
	},
	{
		directive: "handle_errors",
		name:      "app as the fallback for files",
		app:       "file_server {\nroot WWW\n}",
		paths:     filePaths,
		site:      "handle_errors 404 {\nreverse_proxy UPSTREAM\n}",
	},

	{directive: "abort", name: "path", app: "abort /private/page\nPROXY"},
	{
		directive: "error",
		name:      "path",
		app:       "error /private/page \"" + secret + "\" 403\nPROXY",
		site:      "handle_errors {\nrespond {err.message}\n}",
	},
	{
		directive: "respond",
		name:      "placeholders",
		app:       `respond "` + secret + ` {method} {uri} {cookie.theme} {http.request.body}"`,
	},
	{
		directive: "metrics",
		name:      "path",
		app:       "metrics /private/metrics\nPROXY",
		paths:     []string{"/private/metrics"},
		changes:   "/private/metrics",
	},
	{directive: "acme_server", name: "path", app: "acme_server /acme/*\nPROXY", unseen: true},
	{directive: "file_server", name: "files", app: "file_server {\nroot WWW\n}", paths: filePaths},
	{
		directive: "file_server",
		name:      "browse",
		app:       "file_server {\nroot WWW\nbrowse\n}",
		paths:     []string{"/private/"},
		header:    []string{"Accept", "application/json"},
	},
	{
		directive: "file_server",
		name:      "range",
		app:       "file_server {\nroot WWW\n}",
		paths:     filePaths,
		header:    []string{"Range", "bytes=0-99"},
	},
	{
		directive: "file_server",
		name:      "pass_thru",
		app:       "route {\nfile_server {\nroot WWW\npass_thru\n}\nPROXY\n}",
		paths:     filePaths,
	},
	{directive: "reverse_proxy", name: "plain", unseen: true, rewrites: true, paths: []string{"/private/hinted"}},
	{
		directive: "reverse_proxy",
		name:      "body in a header",
		app:       "reverse_proxy UPSTREAM {\nheader_up Body {http.request.body}\n}",
	},
	{
		directive: "reverse_proxy",
		name:      "other host",
		app:       "reverse_proxy UPSTREAM {\nheader_up Host {upstream_hostport}\nheader_down -Set-Cookie\n}",
	},
	{
		directive: "reverse_proxy",
		name:      "buffers",
		app:       "reverse_proxy UPSTREAM {\nrequest_buffers 4KiB\nresponse_buffers 4KiB\n}",
	},
	{
		directive: "reverse_proxy",
		name:      "own rewrite",
		app:       "reverse_proxy UPSTREAM {\nmethod POST\nrewrite /v2{uri}\nheader_up Asked \"{method} {uri}\"\n}",
	},
	{
		directive: "copy_response",
		name:      "other status",
		app: `reverse_proxy UPSTREAM {
		@missing status 404
		handle_response @missing {
			copy_response 410
		}
	}`,
	},
	{
		directive: "copy_response_headers",
		name:      "some",
		app: `reverse_proxy UPSTREAM {
		handle_response {
			copy_response_headers {
				include Set-Cookie Cache-Control
			}
			respond "` + secret + ` {rp.status_code}"
		}
	}`,
	},
}

// phpForms also have the word FPM, which is the address of php-fpm.
var phpForms = []form{
	{
		directive: "php_fastcgi",
		name:      "common pattern",
		text:      "root * WWW\nencode",
		app:       "php_fastcgi FPM\nfile_server",
		paths:     phpPaths,
		rewrites:  true,
	},
	{
		directive: "php_fastcgi",
		name:      "after try_files",
		text:      "root * WWW\ntry_files {path} BASE/index.php",
		app:       "php_fastcgi FPM\nfile_server",
		paths:     phpPaths,
		rewrites:  true,
	},
	{
		directive: "php_fastcgi",
		name:      "no front controller",
		text:      "root * WWW",
		paths:     phpPaths,
		rewrites:  true,
		app:       "php_fastcgi FPM {\ntry_files {path} {path}/index.php =404\n}\nfile_server",
	},
	{
		directive: "reverse_proxy",
		name:      "php_fastcgi expanded",
		paths:     phpPaths,
		rewrites:  true,
		text: `root * WWW
		@index file {
			try_files {path} {path}/index.php BASE/index.php
			split_path .php
		}
		rewrite @index {file_match.relative}`,
		app: `@php path *.php
		reverse_proxy @php FPM {
			transport fastcgi {
				split .php
			}
		}
		file_server`,
	},
}

const (
	quietLog = "log {\noutput discard\n}"
	// proxy shows the app what the usual placeholders hold by then.
	proxy = `reverse_proxy UPSTREAM {
		header_up Placeholders "{method} {host} {uri} {http.request.orig_uri} {cookie.theme} {vars.mark} {vars.root} {mapped}"
	}`
	namedRoutes = "&(mark) {\nheader Invoked {path}\n}\n&(app) {\nreverse_proxy UPSTREAM\n}\n"
)

var (
	filePaths = []string{"/private/file.txt"}
	phpPaths  = []string{"/private/file.txt", "/private/script.php", "/private/script.php/more"}
)
