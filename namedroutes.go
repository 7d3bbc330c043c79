package caddysaml

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
)

// Of a named route whose directives have no matcher, Caddy's adapter keeps only the first handler, and leaves no
// trace of the others. So the app's JSON says how many of our directives were parsed in named routes, and the review
// warns if it finds fewer.
//
// That JSON is made before any directive is parsed, and a directive's parser cannot replace it. It can write into
// it, so the JSON begins with blank space, which the adapter drops if it stays unused.

// countRoom is the length of that space, with the opening brace that follows it.
const countRoom = 64

// withRoomForCount returns the app's JSON, an object with at least one key, behind the space for the count.
func withRoomForCount(app json.RawMessage) json.RawMessage {
	return append(bytes.Repeat([]byte(" "), countRoom-1), app...)
}

// countIfInNamedRoute adds the directive that h is parsing to the count in the app's JSON, if it is in a named route.
func countIfInNamedRoute(h httpcaddyfile.Helper) {
	const key = "saml.named_route_directives"
	app, ok := h.Option("saml").(httpcaddyfile.App)
	if !ok || !h.IsNamedRoute() {
		return
	}
	count, _ := h.State[key].(int) // all named routes share one State
	count++
	h.State[key] = count
	opening := fmt.Sprintf(`{"named_route_directives":%d,`, count)
	copy(app.Value, fmt.Sprintf("%-*s", countRoom, opening))
}
