package gate

import (
	"cmp"
	"errors"
	"maps"
	"net/textproto"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/net/http/httpguts"

	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
)

// Check names what is wrong with d's policy, patterns or scope.
func (d *Directive) Check() error {
	if err := cmp.Or(d.Policy.StepUp.Check(), d.checkPatterns()); err != nil {
		return err
	}
	for _, r := range d.Policy.Require {
		if err := r.Check(); err != nil {
			return option.Within("require", err)
		}
	}
	return cmp.Or(option.Within("org", d.Org.check()), option.Within("account", d.Account.check()))
}

func (t Template) check() error {
	if t.Literal() == "" {
		return nil
	}
	return grant.CheckID(t.Literal())
}

func (d *Directive) checkPatterns() error {
	notPath := func(path string) bool { return !strings.HasPrefix(path, "/") && !strings.HasPrefix(path, "*") }
	if i := slices.IndexFunc(d.Public, notPath); i >= 0 {
		return option.Bad("public", "%q is not a path; write it like /health or /assets/*", d.Public[i])
	}
	if i := slices.IndexFunc(d.PublicFiles, notPath); i >= 0 {
		return option.Bad("public_files", "%q is not a path; write it like /favicon.ico or /skin/*", d.PublicFiles[i])
	}
	for _, link := range d.AppLogout {
		_, query, _ := strings.Cut(link, "?")
		if _, err := url.ParseQuery(query); notPath(link) || err != nil || strings.Trim(link, "/*?") == "" {
			return option.Bad("app_logout",
				"%q is not the path of one link; write it like /logout or /doku.php?do=logout", link)
		}
	}
	for _, name := range d.AppCookies {
		if !httpguts.ValidHeaderFieldName(name) {
			return option.Bad("app_cookies",
				"%q is not a cookie's name; write it like PHPSESSID or DW*, and separate names with spaces", name)
		}
	}
	return nil
}

// SetJWT has the JWT forwarded in the header of that name, which is "" for the default.
func (d *Directive) SetJWT(name, audience string) error {
	f := &d.Forwarding
	f.JWTHeader = textproto.CanonicalMIMEHeaderKey(cmp.Or(name, JWTHeader))
	f.Audience = audience
	if f.JWTHeader == JWTHeader {
		return nil
	}
	return d.reserve(f.JWTHeader)
}

// AddHeaders takes the values of the `header` options, and their separators, by name.
func (d *Directive) AddHeaders(templates, separators map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(templates)) {
		if err := d.reserve(name); err != nil {
			return err
		}
		if !httpguts.ValidHeaderFieldValue(templates[name]) {
			return option.Bad("header "+name, "the value has a line break or control character; remove it")
		}
		d.Forwarding.Extra = append(d.Forwarding.Extra, Extra{
			Name:      textproto.CanonicalMIMEHeaderKey(name),
			Template:  templates[name],
			Separator: separators[name],
		})
	}
	for _, name := range slices.Sorted(maps.Keys(separators)) {
		if _, named := templates[name]; !named || !header.IsSeparator(separators[name]) {
			return option.Within("header "+name, option.Bad("separator",
				`it must belong to a header, and be ASCII punctuation other than %%, such as | or "; "`))
		}
	}
	return nil
}

// AddBasic takes the templates of `basic`. ReadSecrets must follow before a request.
func (d *Directive) AddBasic(user, password string) error {
	switch {
	case user == "" || strings.Contains(user, ":") || strings.ContainsFunc(user+password, unicode.IsControl):
		return errors.New("give a user with no colon, and a password, with no control character in either")
	case d.reserve("Authorization") != nil:
		return errors.New("`header` or `jwt` sets Authorization too; keep one")
	}
	basic := &Basic{user: split(user, placeholderPattern), password: split(password, placeholderPattern)}
	d.Forwarding.Extra = append(d.Forwarding.Extra, Extra{Name: "Authorization", Basic: basic})
	return nil
}

// ReadSecrets turns the {env.X} and {file.X} of `basic` into text.
func (d *Directive) ReadSecrets(expand func(string) (string, error)) error {
	for _, extra := range d.Forwarding.Extra {
		if extra.Basic == nil {
			continue
		}
		for _, pieces := range [][]piece{extra.Basic.user, extra.Basic.password} {
			for i, p := range pieces {
				if !p.isPlaceholder || strings.HasPrefix(p.text, "{http.") {
					continue
				}
				secret, err := expand(p.text)
				if err != nil {
					return option.Within("basic", err)
				}
				pieces[i] = piece{text: secret}
			}
		}
	}
	return nil
}

var transportHeaders = header.NewNames(
	"Host", "Cookie", "Connection", "Content-Length", "Transfer-Encoding", "Trailer", "Upgrade", "TE", "Keep-Alive",
)

// reserve adds a header to those that d strips. It fails if d already has a use for the name.
func (d *Directive) reserve(name string) error {
	if !httpguts.ValidHeaderFieldName(name) || d.Strip.Has(name) || transportHeaders.Has(name) {
		return option.Bad("header "+name, "the name is not valid, or is already in use; choose another")
	}
	d.Strip = d.Strip.With(textproto.CanonicalMIMEHeaderKey(name))
	return nil
}
