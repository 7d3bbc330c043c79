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

// setForwarding checks the options that say what the app is told.
func (config *Route) setForwarding(d *gate.Directive) error {
	for _, what := range config.Forward {
		if what != "headers" && what != "jwt" {
			return option.Bad("forward", "%q is not a choice; use headers, jwt or both", what)
		}
	}
	f := &d.Forwarding
	f.Headers = len(config.Forward) == 0 || slices.Contains(config.Forward, "headers")
	f.Groups, d.Strip = config.ForwardGroups, gate.BuiltIn
	if len(config.Forward) == 0 || slices.Contains(config.Forward, "jwt") {
		jwt := orZero(config.JWT)
		if err := d.SetJWT(jwt.Header, jwt.Audience); err != nil {
			return option.Within("jwt", err)
		}
	} else if config.JWT != nil {
		return option.Bad("jwt", "it contradicts `forward headers`; add jwt there, or remove this block")
	}
	if err := d.AddHeaders(config.Headers, config.Separators); err != nil {
		return err
	}
	if f.Encoding = header.Encoding(config.Encoding); f.Encoding != "" && f.Encoding != header.Percent && f.Encoding != header.UTF8 {
		return option.Bad("encoding", "%q is not a choice; use percent or utf8", config.Encoding)
	}
	if config.Basic == nil {
		return nil
	}
	return option.Within("basic", d.AddBasic(config.Basic.User, config.Basic.Password))
}

// strip takes out everything by which a client could supply or suppress one of names.
// What an earlier directive stripped has since been set by us or by the operator, and stays.
func (q *request) strip(r *http.Request, names header.Names) {
	header.Strip(r, names, func(name string) bool {
		return slices.ContainsFunc(q.Steps, func(s gate.Step) bool { return s.Strip.Has(name) })
	})
}

// forward replaces all that r says of its user by what p says, which is nothing if p is nil.
func (q *request) forward(r *http.Request, p *pass.Pass) error {
	if earlier := q.pass; len(q.Steps) > 1 {
		maps.DeleteFunc(r.Header, func(name string, _ []string) bool {
			return gate.BuiltIn.Has(name) || earlier != nil && earlier.Forwarding.Sets(name) || p != nil && p.Forwarding.Sets(name)
		})
	}
	if q.pass, q.private = p, p != nil && p.Private; p == nil {
		return nil
	}
	// Each value gets a slice of its own, since later handlers edit them in place.
	values := make([]string, len(p.Fields))
	for i, field := range p.Fields {
		values[i] = field.Value
		r.Header[field.Name] = values[i : i+1 : i+1]
	}
	for _, extra := range p.Forwarding.Extra {
		value, fits := q.expand(r, extra.Template, extra.Separator)
		if extra.Basic != nil {
			var err error
			if value, err = extra.Basic.Header(p.Forwarding.Encoding, func(placeholder string) string {
				value, _ := q.expand(r, placeholder, "")
				return value
			}); err != nil {
				return err
			}
		}
		if !fits {
			r.Header.Set(gate.OverflowHeader, strings.TrimPrefix(r.Header.Get(gate.OverflowHeader)+","+extra.Name, ","))
		} else if value != "" {
			r.Header[extra.Name] = []string{value}
		}
	}
	return nil
}

// expand fills in the value of a `header` option. It does not fit if a list in it is too long.
func (q *request) expand(r *http.Request, template, separator string) (value string, fits bool) {
	fits = true
	value, _ = exchange.Replacer(r).ReplaceFunc(template, func(name string, value any) (any, error) {
		claim, isOurs := strings.CutPrefix(name, gate.Placeholders)
		if !isOurs {
			return q.pass.Forwarding.Encoding.Value(caddy.ToString(value)), nil
		}
		text, whole := q.pass.Placeholder(claim, separator)
		fits = fits && whole
		return text, nil
	})
	return value, fits
}

// placeholder answers the whole prefix, as Caddy would pass an unknown placeholder on as text.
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
