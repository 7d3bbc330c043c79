package forwardauth

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// The proxies that do not send the three X-Forwarded headers.
const (
	IngressNginx = "ingress_nginx"
	// IngressNginxSignIn is no call, but the visit to which ingress-nginx redirects a refused client.
	IngressNginxSignIn = "ingress_nginx_signin"
	Envoy              = "envoy"
)

// Proxy says how calls describe the client's request. It is never guessed from a call,
// as each proxy passes on the headers in which a client could imitate another.
type Proxy struct {
	// Kind is "" for the X-Forwarded headers.
	Kind string
	// Prefix is what Envoy puts before the client's path.
	Prefix string
}

// Check names what is wrong with p.
func (p Proxy) Check() error {
	switch p.Kind {
	case "", IngressNginx, IngressNginxSignIn:
		if p.Prefix != "" {
			return errors.New("only envoy takes a prefix; remove it")
		}
	case Envoy:
		if !strings.HasPrefix(p.Prefix, "/") || strings.HasSuffix(p.Prefix, "/") {
			return errors.New("envoy needs its path_prefix, with no slash at the end; " +
				"write it like `proxy envoy /app`")
		}
	default:
		return fmt.Errorf("%q is not a choice; use %s, %s or %s, or leave it out for Caddy, nginx and Traefik",
			p.Kind, IngressNginx, IngressNginxSignIn, Envoy)
	}
	return nil
}

// Mode returns what call wants, as in ModeHeader.
func (p Proxy) Mode(call *http.Request) string {
	switch p.Kind {
	case "":
		return call.Header.Get(ModeHeader)
	case IngressNginx:
		return "status"
	case IngressNginxSignIn:
		return "page"
	}
	return ""
}

// described is what a call says of the client's request.
type described struct{ method, host, target string }

func (p Proxy) read(call *http.Request) (d described, err error) {
	// one returns a header that must be there once. The first that is not sets err.
	one := func(name string) string {
		values := call.Header.Values(name)
		if err == nil && (len(values) != 1 || values[0] == "") {
			err = refusal.New(refusal.UntrustedProxy, "expected one %s header, got %d", name, len(values)).
				Fix("Have the proxy send it. " +
					"For ingress-nginx and Envoy, name the proxy with `proxy` in the saml_verify block.")
		}
		return call.Header.Get(name)
	}
	switch p.Kind {
	case IngressNginx:
		d.host, d.target = splitURL(one("X-Original-URL"))
		d.method = one("X-Original-Method")
	case IngressNginxSignIn:
		d.method, d.host = call.Method, call.Host
		_, d.target = splitURL(call.URL.Query().Get("rd"))
	case Envoy:
		// Caddy's matcher saw the path cleaned, so dot segments may have led the call to another policy.
		rest, ok := strings.CutPrefix(call.RequestURI, p.Prefix+"/")
		if !ok {
			return d, refusal.New(refusal.BadRequest, "the call's path does not begin with %s/", p.Prefix).
				Fix("Give `proxy envoy` the path_prefix that Envoy has.")
		}
		d = described{method: call.Method, host: call.Host, target: "/" + rest}
	default:
		d = described{host: one(HostHeader), target: one(URIHeader), method: one(MethodHeader)}
	}
	return d, err
}

// splitURL divides what nginx joined. The host is the client's text, in which only a slash cannot be.
func splitURL(text string) (host, target string) {
	_, rest, _ := strings.Cut(text, "://")
	if at := strings.IndexByte(rest, '/'); at >= 0 {
		return rest[:at], rest[at:]
	}
	return rest, ""
}

// Remove tells Envoy, which only replaces headers, to remove those of names and the credentials that answer lacks.
func (p Proxy) Remove(answer http.Header, names header.Names) {
	if p.Kind != Envoy {
		return
	}
	var lacking []string
	for _, name := range names.With("Cookie", "Authorization").Spelled() {
		if len(answer.Values(name)) == 0 {
			lacking = append(lacking, strings.ToLower(name))
		}
	}
	answer.Set("X-Envoy-Auth-Headers-To-Remove", strings.Join(lacking, ","))
}
