package caddysaml

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// setForwarding checks the options that say what the app is told, and sets them in d.
func (config *Route) setForwarding(d *gate.Directive) error {
	for _, what := range config.Forward {
		if what != "headers" && what != "jwt" {
			return option.Bad("forward", "%q is not a choice; use headers, jwt or both", what)
		}
	}
	f := &d.Forwarding
	f.Headers = len(config.Forward) == 0 || slices.Contains(config.Forward, "headers")
	f.Groups = config.ForwardGroups
	d.Strip = gate.BuiltIn
	if len(config.Forward) == 0 || slices.Contains(config.Forward, "jwt") {
		jwt := orZero(config.JWT)
		if err := d.SetJWT(jwt.Header, jwt.Audience); err != nil {
			return option.Within("jwt", err)
		}
		if err := d.AddClaims(*orZero(jwt.Claims)); err != nil {
			return option.Within("jwt", err)
		}
	} else if config.JWT != nil {
		return option.Bad("jwt", "it contradicts `forward headers`; add jwt there, or remove this block")
	}
	if err := d.AddHeaders(config.Headers, config.Separators); err != nil {
		return err
	}
	f.Encoding = header.Encoding(config.Encoding)
	if f.Encoding != "" && f.Encoding != header.Percent && f.Encoding != header.UTF8 {
		return option.Bad("encoding", "%q is not a choice; use percent or utf8", config.Encoding)
	}
	if config.Basic == nil {
		return nil
	}
	return option.Within("basic", d.AddBasic(config.Basic.User, config.Basic.Password))
}

// strip removes the named headers from r, from its trailers, and from Connection, which would have a proxy drop ours.
// What an earlier directive stripped has since been set by us or by the operator, and stays.
func (q *request) strip(r *http.Request, names header.Names) {
	header.Strip(r, names, func(name string) bool {
		return slices.ContainsFunc(q.Steps, func(s gate.Step) bool { return s.Strip.Has(name) })
	})
}

// setPass sets q.pass and q.private, and writes p's identity headers into r in place of an earlier directive's.
// If p is nil, r is left with none. It sends nothing: serve hands r on to the app.
func (q *request) setPass(r *http.Request, p *pass.Pass) error {
	if len(q.Steps) > 1 { // an earlier directive may have described the user in another scope
		earlier := q.pass
		maps.DeleteFunc(r.Header, func(name string, _ []string) bool {
			return gate.BuiltIn.Has(name) || setsHeader(earlier, name) || setsHeader(p, name)
		})
	}
	q.pass = p
	q.private = p != nil && p.Private
	if p == nil {
		return nil
	}
	// Each value gets a slice of its own, since later handlers edit them in place.
	values := make([]string, len(p.Fields))
	for i, field := range p.Fields {
		values[i] = field.Value
		r.Header[field.Name] = values[i : i+1 : i+1]
	}
	for _, extra := range p.Forwarding.Extra {
		if err := q.setExtra(r, extra); err != nil {
			return err
		}
	}
	return nil
}

func setsHeader(p *pass.Pass, name string) bool { return p != nil && p.Forwarding.Sets(name) }

// setExtra sets the header of a `header` or `basic` option.
// One that is too long is left out. X-Saml-Overflow names it, as it does one that has lost an item.
func (q *request) setExtra(r *http.Request, extra gate.Extra) error {
	if extra.Basic != nil {
		value, err := extra.Basic.Header(q.pass.Forwarding.Encoding, func(placeholder string) string {
			value, _ := q.expand(r, placeholder, "")
			return value
		})
		if err == nil {
			r.Header[extra.Name] = []string{value}
		}
		return err
	}
	value, extent := q.expand(r, extra.Template, extra.Separator)
	if extent != pass.Whole {
		names := r.Header.Get(gate.OverflowHeader) + "," + extra.Name
		r.Header.Set(gate.OverflowHeader, strings.TrimPrefix(names, ","))
	}
	if extent != pass.TooLong && value != "" {
		r.Header[extra.Name] = []string{value}
	}
	return nil
}

// expand fills in the value of a `header` option. extent is that of the list in it that has lost most.
func (q *request) expand(r *http.Request, template, separator string) (value string, extent pass.Extent) {
	value, _ = exchange.Replacer(r).ReplaceFunc(template, func(name string, value any) (any, error) {
		claim, isOurs := strings.CutPrefix(name, gate.Placeholders)
		if !isOurs {
			return q.pass.Forwarding.Encoding.Value(caddy.ToString(value)), nil
		}
		text, ofText := q.pass.Placeholder(claim, separator)
		extent = max(extent, ofText)
		return text, nil
	})
	return value, extent
}

// placeholder gives the value of {http.auth.user.*}. It answers for every name with that prefix,
// as Caddy would pass an unknown placeholder on as text.
func (q *request) placeholder(name string) (any, bool) {
	claim, isOurs := strings.CutPrefix(name, gate.Placeholders)
	if !isOurs {
		return nil, false
	}
	if q.pass == nil {
		return "", true
	}
	value, _ := q.pass.Placeholder(claim, "")
	return value, true
}
