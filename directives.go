package caddysaml

import (
	"cmp"
	"encoding/json"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/syntax"
)

func init() {
	httpcaddyfile.RegisterDirective("saml", parseSAML)
	httpcaddyfile.RegisterHandlerDirective("saml_endpoints", parseEndpoints)
	httpcaddyfile.RegisterHandlerDirective("saml_verify", parseVerify)
	for _, directive := range []string{"saml_endpoints", "saml", "saml_verify"} {
		httpcaddyfile.RegisterDirectiveOrder(directive, httpcaddyfile.Before, "basic_auth")
	}
}

// parseSAML reads `saml [MATCHER] { ... }`.
// The matcher goes inside the handler, which must see every request of its site.
func parseSAML(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	h.Next()
	matcher, err := h.ExtractMatcherSet()
	if err != nil {
		return nil, err
	}
	handler := new(Handler)
	if matcher != nil {
		handler.MatchRaw = caddyhttp.RawMatcherSets{matcher}
	}
	if err := parseRoute(h, &handler.Route, func() error { return nil }); err != nil {
		return nil, err
	}
	return h.NewRoute(nil, handler), nil
}

// parseEndpoints reads `saml_endpoints [MATCHER]`.
func parseEndpoints(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	h.Next()
	line := syntax.Read(h.Dispenser)
	_, err := globalSetup(h, line)
	return new(Endpoints), cmp.Or(line.Check("saml_endpoints"), err)
}

// parseVerify reads `saml_verify [MATCHER] { ... }`.
func parseVerify(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	handler := new(Verify)
	proxy := syntax.Func("proxy KIND [PREFIX]", func(l *syntax.Line) error {
		handler.Proxy = l.Args[0]
		handler.ProxyPrefix = strings.Join(l.Args[1:], "")
		return nil
	})
	return handler, parseRoute(h, &handler.Route, handler.checkVerifiable, proxy)
}

// parseRoute also takes the check and the options that are the directive's own.
func parseRoute(h httpcaddyfile.Helper, config *Route, check func() error, own ...syntax.Option) error {
	h.Next()
	line := syntax.Read(h.Dispenser)
	if len(line.Args) > 0 {
		return line.Errorf("%s takes only a matcher, such as /admin/* or @name; options go in its block", line.Name)
	}
	if err := line.Apply(append(routeOptions(config), own...)...); err != nil {
		return err
	}
	d, err := config.check()
	if err == nil {
		err = check()
	}
	if err != nil {
		return atLine(line, err)
	}
	s, err := globalSetup(h, line)
	if err != nil {
		return err
	}
	if err := s.CheckDirective(d); err != nil {
		return atLine(line, err)
	}
	countIfInNamedRoute(h)
	return nil
}

// globalSetup returns the global option, checked once for all directives.
func globalSetup(h httpcaddyfile.Helper, directive *syntax.Line) (*setup, error) {
	const key = "saml.setup"
	if s, ok := h.State[key].(*setup); ok {
		return s, nil
	}
	app, ok := h.Option("saml").(httpcaddyfile.App)
	if !ok {
		return nil, directive.Errorf("%s needs the saml global option; "+
			"add a `saml` block, with `url` and a `connection`, to the block at the top of the file", directive.Name)
	}
	var config Config
	if err := json.Unmarshal(app.Value, &config); err != nil {
		return nil, err
	}
	s, err := config.check()
	if err == nil && h.State != nil {
		h.State[key] = s
	}
	return s, err
}

func routeOptions(r *Route) []syntax.Option {
	return []syntax.Option{
		syntax.Text("org VALUE", &r.Org),
		syntax.Text("account VALUE", &r.Account),
		syntax.List("connections NAME...", &r.Connections),
		syntax.Each("require KIND VALUE...", func(l *syntax.Line) error {
			return addRequirement(&r.Require, l, l.Args)
		}),
		syntax.Duration("max_auth_age", &r.MaxAuthAge),
		syntax.List("authn_context CLASS...", &r.AuthnContext),
		syntax.Each("public PATH...", func(l *syntax.Line) error {
			r.Public = append(r.Public, l.Args...)
			return nil
		}),
		syntax.Each("public_files PATH...", func(l *syntax.Line) error {
			r.PublicFiles = append(r.PublicFiles, l.Args...)
			return nil
		}),
		syntax.Text("cache_control private|upstream", &r.CacheControl),
		syntax.List("forward headers|jwt [headers|jwt]", &r.Forward),
		syntax.List("forward_groups PATTERN...", &r.ForwardGroups),
		syntax.Each("header NAME VALUE { }", func(l *syntax.Line) error {
			if _, repeated := r.Headers[l.Args[0]]; repeated {
				return l.Errorf("header %s is repeated; keep one", l.Args[0])
			}
			if r.Headers == nil {
				r.Headers = map[string]string{}
			}
			r.Headers[l.Args[0]] = l.Args[1]
			return l.Apply(syntax.Func("separator TEXT", func(separator *syntax.Line) error {
				if r.Separators == nil {
					r.Separators = map[string]string{}
				}
				r.Separators[l.Args[0]] = separator.Args[0]
				return nil
			}))
		}),
		syntax.Text("encoding percent|utf8", &r.Encoding),
		syntax.Func("basic USER PASSWORD", func(l *syntax.Line) error {
			r.Basic = &Basic{User: l.Args[0], Password: l.Args[1]}
			return nil
		}),
		syntax.Flag("preflight", &r.Preflight),
		syntax.List("app_cookies NAME...", &r.AppCookies),
		syntax.List("app_logout PATH...", &r.AppLogout),
		syntax.Block("jwt", &r.JWT, jwtOptions),
	}
}

func jwtOptions(j *JWT) []syntax.Option {
	return []syntax.Option{
		syntax.Text("header NAME", &j.Header),
		syntax.Text("audience VALUE", &j.Audience),
		syntax.Each("claim NAME VALUE", func(l *syntax.Line) error {
			j.Claims = orZero(j.Claims)
			return l.AddPair((*map[string]string)(j.Claims))
		}),
	}
}

func addRequirement(to *[]Requirement, l *syntax.Line, words []string) error {
	r := Requirement{Kind: words[0], Values: words[1:]}
	if r.Kind == "attribute" && len(r.Values) > 0 {
		r.Attribute, r.Values = r.Values[0], r.Values[1:]
	}
	if err := access.Requirement(r).Check(); err != nil {
		return l.Errorf("%w", err)
	}
	*to = append(*to, r)
	return nil
}

// UnmarshalCaddyfile implements caddyfile.Unmarshaler. Every line must be met:
//
//	saml [role|global_role|group|policy|user|email|email_domain VALUE...]
//	saml attribute NAME VALUE...
func (m *Matcher) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	for d.Next() {
		line := syntax.Read(d)
		if err := line.Check("saml [KIND] [VALUE...]"); err != nil {
			return err
		}
		if len(line.Args) > 0 {
			if err := addRequirement(&m.Require, line, line.Args); err != nil {
				return err
			}
		}
	}
	return nil
}
