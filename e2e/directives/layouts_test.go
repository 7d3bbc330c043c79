package directives

import (
	"cmp"
	"strings"
)

// A layout places a form's TEXT, the GATE and the APP in a site.
type layout struct {
	name, text string
	// prefix begins every path that the client asks for. TEXT and GATE see what is left of it.
	prefix, textBase, gateBase string
	// gateFirst says that the gate runs before TEXT, whichever directive that is.
	gateFirst bool
}

var layouts = []layout{
	{name: "site", text: "TEXT\nGATE\nAPP"},
	{name: "around handle", text: "TEXT\nhandle {\nGATE\nAPP\n}"},
	{name: "inside handle", text: "handle {\nTEXT\nGATE\nAPP\n}"},
	{name: "gate around handle", text: "GATE\nhandle {\nTEXT\nAPP\n}", gateFirst: true},
	{
		name:     "around handle_path",
		text:     "ENDPOINTS\nTEXT\nhandle_path /app/* {\nGATE\nAPP\n}",
		prefix:   "/app",
		textBase: "/app",
	},
	{name: "inside handle_path", text: "ENDPOINTS\nhandle_path /app/* {\nTEXT\nGATE\nAPP\n}", prefix: "/app"},
	{
		name:      "gate around handle_path",
		text:      "GATE\nhandle_path /app/* {\nTEXT\nAPP\n}",
		prefix:    "/app",
		gateBase:  "/app",
		gateFirst: true,
	},
	{name: "around route", text: "TEXT\nroute {\nGATE\nhandle {\nAPP\n}\n}"},
	{name: "first in route", text: "route {\nTEXT\nGATE\nhandle {\nAPP\n}\n}"},
	{name: "gate first in route", text: "route {\nGATE\nTEXT\nhandle {\nAPP\n}\n}", gateFirst: true},
}

// A gate is a way to protect /private/* and leave /open/* open.
type gate struct{ name, text string }

var (
	wholeSite = gate{name: "public", text: "saml {\npublic BASE/open/*\nheader Remote-User {http.auth.user.id}\n}"}
	byMatcher = gate{name: "matcher", text: "saml BASE/private/* {\nheader Remote-User {http.auth.user.id}\n}"}
	noGate    = gate{}
)

func (f form) gates() []gate {
	if f.rewrites {
		return []gate{wholeSite, byMatcher}
	}
	return []gate{wholeSite}
}

// site returns the body of a site block.
func (l layout) site(f form, g gate) string {
	endpoints := "saml_endpoints"
	if g == noGate {
		endpoints = ""
	}
	return strings.TrimSpace(f.site + "\n" + strings.NewReplacer(
		"ENDPOINTS", endpoints,
		"TEXT", strings.ReplaceAll(f.text, "BASE", l.textBase),
		"GATE", strings.ReplaceAll(g.text, "BASE", l.gateBase),
		"APP", cmp.Or(f.app, "PROXY"),
	).Replace(l.text))
}
