package sso

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/form"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// errorHeader carries the code of a refusal.
const errorHeader = "Saml-Error"

// Failure is a refusal and what is known of whom it met.
type Failure struct {
	*refusal.Error
	Connection, Subject string
	// AtLogin counts it as a failed login, not as a denial.
	AtLogin bool
	// asJSON is for addresses that only programs use.
	asJSON bool
	// title replaces that of the code.
	title string
	// reference is set for a refusal that has been logged.
	reference string
}

// Refuser answers refusals. It works even if the store or the keys do not.
type Refuser struct {
	Setup *Setup
	Pages *pages.Set
	Audit audit.Log
}

// Report writes a refusal's one log line and its header, and returns its reference.
func (rf *Refuser) Report(w http.ResponseWriter, r *http.Request, f Failure) string {
	w.Header().Set(errorHeader, string(f.Shown()))
	if f.reference != "" {
		return f.reference
	}
	if f.AtLogin {
		metrics.Logins.WithLabelValues(f.Connection, string(f.Code)).Inc()
	} else {
		metrics.Denials.WithLabelValues(string(f.Code)).Inc()
	}
	return rf.Audit.Refusal(r, f.Error, f.Connection, f.Subject)
}

// Refuse logs f and answers with a page or with JSON.
func (rf *Refuser) Refuse(w http.ResponseWriter, r *http.Request, f Failure) error {
	rf.noticeResponse(r, f.Error)
	reference := rf.Report(w, r, f)
	code := f.Shown()
	switch code.Status() {
	case http.StatusUnauthorized:
		rf.challenge(w, r)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "5")
	}
	page := pages.Error{Title: code.Title(), Message: f.Message(), Code: string(code), Reference: reference}
	if f.title != "" {
		page.Title = f.title
	}
	if exchange.IsFramed(r) {
		page.Parent = "'self'"
		if parent, ok := rf.Setup.Origins.ParseLink(r.Referer(), web.Origin{}); ok {
			page.Parent += " " + parent.Origin.String()
		}
	}
	body := map[string]string{"error": page.Code, "message": page.Message, "reference": reference}
	for _, offer := range f.Offers {
		page.Links = append(page.Links, pages.Link{Label: offer.Label, URL: offer.URL})
		if offer.Key != "" {
			body[offer.Key] = offer.URL
		}
	}
	// A script that gets 401 looks for login_url, whatever it accepts.
	if exchange.WantsPage(r) && !f.asJSON && (code != refusal.LoginRequired || exchange.IsBrowser(r)) {
		return rf.Pages.Render(w, code.Status(), page)
	}
	return pages.JSON(rf.Pages, w, code.Status(), body)
}

// challenge adds the headers of a 401.
func (rf *Refuser) challenge(w http.ResponseWriter, r *http.Request) {
	const bearer, basic = `Bearer realm="saml"`, `Basic realm="access token"`
	h := w.Header()
	// git and calendars send a password only when asked for one, and some read only the first challenge.
	switch agent := strings.ToLower(r.UserAgent()); {
	case !rf.Setup.Directory.Console || exchange.MayShowDialog(r):
		h.Set("WWW-Authenticate", bearer)
	case exchange.IsDAV(r) || strings.HasPrefix(agent, "git") || strings.Contains(agent, "dav"):
		h.Set("WWW-Authenticate", basic)
	default:
		h.Set("WWW-Authenticate", bearer)
		h.Add("WWW-Authenticate", basic)
	}
	// The app would have said who may read its answer. Ours holds nothing but the way to a login.
	from := r.Header.Get("Origin")
	if page, ok := rf.Setup.Origins.ParseLink(from, web.Origin{}); ok && page.Origin.String() == from && !exchange.IsPreflight(r) {
		h.Set("Access-Control-Allow-Origin", from)
		h.Set("Access-Control-Allow-Credentials", "true")
		h.Set("Access-Control-Expose-Headers", errorHeader)
		h.Add("Vary", "Origin")
	}
}

// noticeResponse names the mistake if what is refused is an IdP's response, sent to another address than an ACS.
func (rf *Refuser) noticeResponse(r *http.Request, e *refusal.Error) {
	astray := []refusal.Code{refusal.LoginRequired, refusal.NotFound, refusal.MethodNotAllowed, refusal.CrossSite, refusal.OrgRequired, refusal.NoAccess, refusal.Forbidden}
	if !slices.Contains(astray, e.Code) || !form.HasSAMLResponse(r) {
		return
	}
	var urls []string
	for _, name := range rf.Setup.Names() {
		if c := rf.Setup.Connections[name]; len(rf.Setup.Connections) <= 5 || strings.Contains(strings.ToLower(exchange.SentURL(r).Path)+"/", "/"+strings.ToLower(name)+"/") {
			urls = append(urls, c.ACSURL)
		}
	}
	e.Detail = "an IdP posted its SAMLResponse to this path, which is no ACS"
	e.Mistake, e.Public = true, "Your identity provider sent you to the wrong address."
	_ = e.Fix("At the IdP, set the ACS URL (reply URL) to " + cmp.Or(strings.Join(urls, " or "), "the one from `caddy saml check`") + ", not to the entity ID or the app's address. Or set `acs_url` to this one.")
}
