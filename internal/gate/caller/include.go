package caller

import (
	"context"
	"crypto/rand"
	"net/http"
	"sync"

	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// The httpInclude of Caddy's `templates` makes a new request with only the headers of the
// page's, from which the credentials are gone by then. So those get a name that leads back
// to the page. It has no value: no client can send such a header, and no HTTP proxy passes it on.
const includePrefix = "Saml-Include-"

// pages holds a *Page under each name that is in use.
var pages sync.Map

// Page is a request whose answer may include others.
type Page struct {
	credentials Credentials
	w           http.ResponseWriter
}

// Lend lets the requests that r's page includes use c, until r ends. It adds a header name to r.
func (c *Credentials) Lend(w http.ResponseWriter, r *http.Request) {
	if r.Context().Done() == nil { // an included request itself, which never ends
		return
	}
	name := includePrefix + rand.Text()
	pages.Store(name, &Page{credentials: *c, w: w})
	context.AfterFunc(r.Context(), func() { pages.Delete(name) })
	r.Header[name] = nil
}

// Protect keeps p, which may be nil, from shared caches, as it includes what needed a login.
func (p *Page) Protect() {
	if p != nil {
		exchange.MakePrivate(p.w.Header())
		exchange.PrivateIf(p.w, new(true))
	}
}

// includer returns the page that includes a request with these headers, or nil.
func includer(h http.Header) *Page {
	for name, values := range h {
		if len(values) == 0 {
			if page, ok := pages.Load(name); ok {
				return page.(*Page)
			}
		}
	}
	return nil
}
