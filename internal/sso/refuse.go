package sso

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// errorHeader carries the code of a refusal.
const errorHeader = "Saml-Error"

// Failure is a refusal, and what is known of whom it met.
type Failure struct {
	*refusal.Error
	Connection string
	Subject    string
	// AtLogin counts it as a failed login, not as a denial.
	AtLogin bool

	// asJSON is for addresses that only programs use.
	asJSON bool
	// title, unless "", replaces that of the code.
	title string
	// reference is set for a refusal that has been logged already.
	reference string
}

// Refuser answers refusals. It works even if the store or the keys do not.
type Refuser struct {
	// Origins are ours. Their pages may frame a refusal, and read a 401.
	Origins *web.Set
	// TakesTokens is whether there are access tokens, which a client may send as a password.
	TakesTokens bool
	Pages       *pages.Set
	Audit       audit.Log
}

// Report writes a refusal's one log line and its header, counts it, and returns its reference.
func (r *Refuser) Report(w http.ResponseWriter, req *http.Request, f Failure) string {
	w.Header().Set(errorHeader, string(f.Shown()))
	if f.reference != "" {
		return f.reference
	}
	if f.AtLogin {
		metrics.Logins.WithLabelValues(f.Connection, string(f.Code)).Inc()
	} else {
		metrics.Denials.WithLabelValues(string(f.Code)).Inc()
	}
	return r.Audit.Refusal(req, f.Error, f.Connection, f.Subject)
}

// Refuse reports f, and answers with a page or with JSON.
func (r *Refuser) Refuse(w http.ResponseWriter, req *http.Request, f Failure) error {
	reference := r.Report(w, req, f)
	code := f.Shown()
	switch code.Status() {
	case http.StatusUnauthorized:
		r.challenge(w, req)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "5")
	}
	// A script that gets 401 looks for login_url, whatever it accepts.
	if exchange.WantsPage(req) && !f.asJSON && (code != refusal.LoginRequired || exchange.IsBrowser(req)) {
		return r.Pages.Render(w, code.Status(), r.errorPage(req, f, reference))
	}
	body := map[string]string{"error": string(code), "message": f.Message(), "reference": reference}
	for _, offer := range f.Offers {
		if offer.Key != "" {
			body[offer.Key] = offer.URL
		}
	}
	return pages.JSON(r.Pages, w, code.Status(), body)
}

func (r *Refuser) errorPage(req *http.Request, f Failure, reference string) pages.Error {
	code := f.Shown()
	page := pages.Error{
		Title:     cmp.Or(f.title, code.Title()),
		Message:   f.Message(),
		Code:      string(code),
		Reference: reference,
	}
	for _, offer := range f.Offers {
		page.Links = append(page.Links, pages.Link{Label: offer.Label, URL: offer.URL})
	}
	if exchange.IsFramed(req) {
		page.Parent = "'self'"
		if parent, ok := r.Origins.ParseLink(req.Referer(), web.Origin{}); ok {
			page.Parent += " " + parent.Origin.String()
		}
	}
	return page
}

// challenge adds the headers of a 401.
func (r *Refuser) challenge(w http.ResponseWriter, req *http.Request) {
	const (
		bearer = `Bearer realm="saml"`
		basic  = `Basic realm="access token"`
	)
	header := w.Header()
	// git and calendars send a password only when asked for one, and some read only the first challenge.
	agent := strings.ToLower(req.UserAgent())
	switch {
	case !r.TakesTokens || exchange.MayShowDialog(req):
		header.Set("WWW-Authenticate", bearer)
	case exchange.IsDAV(req) || strings.HasPrefix(agent, "git") || strings.Contains(agent, "dav"):
		header.Set("WWW-Authenticate", basic)
	default:
		header.Set("WWW-Authenticate", bearer)
		header.Add("WWW-Authenticate", basic)
	}

	// The app would have said who may read its answer. Ours holds nothing but the way to a login.
	from := req.Header.Get("Origin")
	page, isOurs := r.Origins.ParseLink(from, web.Origin{})
	if isOurs && page.Origin.String() == from && !exchange.IsPreflight(req) {
		header.Set("Access-Control-Allow-Origin", from)
		header.Set("Access-Control-Allow-Credentials", "true")
		header.Set("Access-Control-Expose-Headers", errorHeader)
		header.Add("Vary", "Origin")
	}
}
