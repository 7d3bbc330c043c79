package demo

import (
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// app is the sample upstream. It knows no SAML, and believes a request only if its JWT verifies.
type app struct {
	site     *site
	verifier *verifier
}

// identityHeaders are in the order shown.
var identityHeaders = []string{
	"X-Subject", "X-User", "X-Email", "X-Name",
	"X-Org", "X-Account", "X-Role", "X-Roles", "X-Groups", "X-Policies", "X-Saml-Overflow",
}

type header struct{ Name, Value string }

func identityOf(r *http.Request) (headers []header) {
	for _, name := range identityHeaders {
		if value := r.Header.Get(name); value != "" {
			headers = append(headers, header{Name: name, Value: value})
		}
	}
	return headers
}

// route is a place to try, and the rule that the Caddyfile has for it.
type route struct{ Path, Rule string }

var routes = []route{
	{Path: "/app", Rule: "Any signed-in user, in the organization they chose."},
	{Path: "/admin", Rule: "Requires the role admin or ADMIN."},
	{Path: "/orgs/acme", Rule: "The organization comes from the path."},
	{Path: "/orgs/acme-labs", Rule: "Acme’s second site."},
	{Path: "/orgs/globex", Rule: "Only a login at Globex’s IdP counts here."},
	{Path: "/accounts/production", Rule: "A Globex account that has policies."},
	{Path: "/accounts/staging", Rule: "Another Globex account."},
	{Path: "/", Rule: "Public: no login needed, but your identity is passed on."},
}

func (a *app) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	raw := r.Header.Get("X-Saml-Jwt")
	switch {
	case r.URL.Path == "/caddyfile":
		render(w, http.StatusOK, caddyfilePage{Path: a.site.caddyfilePath(), Text: a.site.Caddyfile})
		return
	case r.URL.Path == "/" && raw == "":
		render(w, http.StatusOK, welcomePage{Site: a.site})
		return
	}
	jwt, err := a.verifier.verify(r.Context(), raw)
	if err != nil {
		render(w, http.StatusUnauthorized, problemPage{
			Title:   "The app does not trust this request",
			Message: "It has no valid JWT from Caddy: " + err.Error() + ".",
			Home:    a.site.Origin,
		})
		return
	}
	if jwt.Token {
		a.answerScript(w, r, jwt)
		return
	}
	claims, err := json.MarshalIndent(jwt.Claims, "", "  ")
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	page := appPage{
		Site:    a.site,
		Routes:  routes,
		Target:  r.RequestURI,
		Headers: identityOf(r),
		JWT:     jwt,
		Claims:  string(claims),
		Expires: time.Unix(jwt.Expires, 0).UTC(),
	}
	page.Connection, _, _ = strings.Cut(jwt.Subject, "|")
	for _, p := range a.site.Providers() {
		if p.Connection == page.Connection {
			page.User = p.find(jwt.User)
		}
	}
	render(w, http.StatusOK, page)
}

// answerScript gives JSON to a request that came with an access token, as that is read in a terminal.
func (a *app) answerScript(w http.ResponseWriter, r *http.Request, jwt *verified) {
	answer := struct {
		Headers map[string]string `json:"headers"`
		Claims  token.Claims      `json:"verified_jwt"`
	}{Headers: map[string]string{}, Claims: jwt.Claims}
	for _, h := range identityOf(r) {
		answer.Headers[h.Name] = h.Value
	}
	if err := pages.JSON(new(pages.Set), w, http.StatusOK, answer); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}
