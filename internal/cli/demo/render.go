package demo

import (
	"bytes"
	"crypto/rand"
	"embed"
	"html/template"
	"net/http"
	"sync"
	"time"

	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

//go:embed templates
var files embed.FS

//go:embed templates/demo.css
var ownStyle string

// page is the data of one template.
type page interface{ file() string }

type welcomePage struct{ Site *site }

type caddyfilePage struct{ Path, Text string }

type appPage struct {
	Site   *site
	Routes []route
	// Target is the path and query that the app was asked for.
	Target     string
	Connection string
	User       *user
	Headers    []header
	JWT        *verified
	// Claims is indented JSON.
	Claims  string
	Expires time.Time
}

type pickerPage struct {
	IdP     *provider
	Current *user
	// RequestID and RelayState are those of the AuthnRequest that is waiting, if one is.
	RequestID, RelayState string
}

type tilesPage struct {
	IdP  *provider
	User *user
}

type postPage struct {
	IdP  *provider
	User *user
	Form saml.IdpAuthnRequestForm
}

type problemPage struct{ Title, Message, Home string }

func (welcomePage) file() string   { return "welcome.html" }
func (caddyfilePage) file() string { return "caddyfile.html" }
func (appPage) file() string       { return "app.html" }
func (pickerPage) file() string    { return "picker.html" }
func (tilesPage) file() string     { return "tiles.html" }
func (postPage) file() string      { return "post.html" }
func (problemPage) file() string   { return "problem.html" }

// templates are parsed at first use, so that a Caddy that runs no demo pays nothing.
var templates = sync.OnceValues(func() (*template.Template, error) {
	return template.ParseFS(files, "templates/*.html")
})

// frame is what a template sees.
type frame struct {
	Page page
	// Nonce lets a style or script element past the Content-Security-Policy.
	Nonce string
	Style template.CSS
}

// render answers with p, under a policy that allows only its own style, script and form.
func render(w http.ResponseWriter, status int, p page) {
	nonce := rand.Text()
	var body bytes.Buffer
	t, err := templates()
	if err == nil {
		data := frame{Page: p, Nonce: nonce, Style: pages.Style() + template.CSS(ownStyle)}
		err = t.ExecuteTemplate(&body, p.file(), data)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	policy := "default-src 'none'; style-src 'nonce-" + nonce + "'; " +
		"img-src data:; base-uri 'none'; frame-ancestors 'none'"
	if post, ok := p.(postPage); ok {
		policy += "; script-src 'nonce-" + nonce + "'; form-action " + post.IdP.AppURL
	} else {
		policy += "; form-action 'self'"
	}
	h := w.Header()
	h.Set("Content-Security-Policy", policy)
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = w.Write(body.Bytes()) // a client that has gone needs no answer
}
