// Package pages renders the HTML that people see. It loads nothing from outside.
package pages

import (
	"bytes"
	"crypto/rand"
	"embed"
	"fmt"
	"html/template"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
)

//go:embed templates
var builtIn embed.FS

const (
	layoutFile = "layout.html"
	styleFile  = "style.css"
)

// Page is the data of one template.
type Page interface {
	// file names the template.
	file() string
}

// frame is what a template sees.
type frame struct {
	Page Page
	// Nonce lets a style or script element past the Content-Security-Policy.
	Nonce string
	// Prefix is path_prefix.
	Prefix string
	Style  template.CSS
}

// Set is the templates of one configuration.
type Set struct {
	prefix    string
	style     template.CSS
	templates map[string]*template.Template
	// delimiters begin the actions of the `templates` directives that could wrap an answer.
	delimiters []string
}

var builtInSet = sync.OnceValues(func() (*Set, error) { return parse("") })

// Load returns the built-in pages, each replaced by the file of the same name in dir, if dir is not "".
func Load(dir, prefix string) (*Set, error) {
	parsed, err := builtInSet()
	if dir != "" {
		parsed, err = parse(dir)
	}
	if err != nil {
		return nil, err
	}
	return &Set{prefix: prefix, style: parsed.style, templates: parsed.templates, delimiters: []string{"{{"}}, nil
}

// parse returns a Set that has only its style and templates.
func parse(dir string) (*Set, error) {
	sources, err := readBuiltIn()
	if err == nil && dir != "" {
		err = replaceFrom(dir, sources)
	}
	if err != nil {
		return nil, err
	}
	set := &Set{style: template.CSS(sources[styleFile]), templates: map[string]*template.Template{}}
	for _, page := range everyPage() {
		set.templates[page.file()], err = parsePage(page, sources)
		if err != nil {
			return nil, err
		}
	}
	return set, nil
}

// parsePage also runs the template once, so that misspelled fields and unsafe markup show now and not at a login.
func parsePage(page Page, sources map[string]string) (*template.Template, error) {
	t, err := template.New(page.file()).Parse(sources[page.file()])
	if err != nil {
		return nil, err
	}
	if _, err := t.New(layoutFile).Parse(sources[layoutFile]); err != nil {
		return nil, err
	}
	return t, t.Execute(io.Discard, frame{Page: page})
}

// readBuiltIn returns the text of each built-in file, by name.
func readBuiltIn() (map[string]string, error) {
	entries, err := builtIn.ReadDir("templates")
	if err != nil {
		return nil, err
	}
	sources := map[string]string{}
	for _, entry := range entries {
		data, err := builtIn.ReadFile("templates/" + entry.Name())
		if err != nil {
			return nil, err
		}
		sources[entry.Name()] = string(data)
	}
	return sources, nil
}

// replaceFrom changes sources to the HTML and CSS files in dir. It refuses one that replaces nothing.
func replaceFrom(dir string, sources map[string]string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		name := entry.Name()
		isTemplate := filepath.Ext(name) == ".html" || filepath.Ext(name) == ".css"
		if !isTemplate || strings.HasPrefix(name, ".") {
			continue
		}
		if _, known := sources[name]; !known {
			names := slices.Sorted(maps.Keys(sources))
			return fmt.Errorf("%s replaces no page; name it one of: %s", name, strings.Join(names, ", "))
		}
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err == nil {
			data, err = textfile.Decode(data)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		sources[name] = string(data)
	}
	return nil
}

// Render writes a page. If its template fails, nothing is written.
func (s *Set) Render(w http.ResponseWriter, status int, page Page) error {
	nonce := rand.Text()
	var body bytes.Buffer
	body.Grow(len(s.style) + 4<<10)
	data := frame{Page: page, Nonce: nonce, Prefix: s.prefix, Style: s.style}
	if err := s.templates[page.file()].Execute(&body, data); err != nil {
		return err
	}
	h := w.Header()
	h.Del("X-Frame-Options")
	h.Set("Content-Security-Policy", securityPolicy(page, nonce))
	h.Set("Referrer-Policy", "strict-origin") // the address can hold a code
	h.Set("Cache-Control", "no-store")
	write(w, status, "text/html; charset=utf-8", s.escapeDelimiters(body.Bytes(), "&#%d;"))
	return nil
}

// securityPolicy leaves form-action open: browsers apply it to the redirects that follow a form, which lead to IdPs.
func securityPolicy(page Page, nonce string) string {
	policy := "default-src 'none'; style-src 'nonce-" + nonce + "'; img-src 'self' data:; base-uri 'none'"
	switch page.(type) {
	case Leave, Login, Keep, Resume:
		policy += "; script-src 'nonce-" + nonce + "'; connect-src 'self'"
	}
	if parents := framedBy(page); parents != "" {
		policy += "; frame-ancestors " + parents
	}
	return policy
}

// framedBy says who may show a page in a frame, or returns "" for anyone. An IdP's logout often
// comes in one. So can any request that is refused, and a refusal has nothing to press but links.
func framedBy(page Page) string {
	switch p := page.(type) {
	case SignedOut:
		return ""
	case Leave:
		if p.Logout {
			return ""
		}
	case Error:
		if p.Parent != "" {
			return p.Parent
		}
	case Keep:
		return "'self'"
	}
	return "'none'"
}
