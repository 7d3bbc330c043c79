// Package web knows the origins that are protected, and which links and paths are safe on them.
package web

import (
	"fmt"
	"maps"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// Origin is a scheme, host and port. The zero Origin is no origin.
type Origin struct {
	// Host is in lower case, with the port unless it is the scheme's default.
	Host   string
	Secure bool
}

func (o Origin) String() string { return o.scheme() + o.Host }

func (o Origin) scheme() string {
	if o.Secure {
		return "https://"
	}
	return "http://"
}

// Hostname is Host without the port.
func (o Origin) Hostname() string {
	if i := strings.LastIndexByte(o.Host, ':'); i > strings.LastIndexByte(o.Host, ']') {
		return o.Host[:i]
	}
	return o.Host
}

// Port is the port, or "" for the scheme's default.
func (o Origin) Port() string { return strings.TrimPrefix(o.Host[len(o.Hostname()):], ":") }

// CookieHost is the part of an origin that a browser keeps cookies by: ports do not count.
func (o Origin) CookieHost() Origin { return Origin{Host: o.Hostname(), Secure: o.Secure} }

var hostPattern = regexp.MustCompile(`^((\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*|\[[0-9a-f:.]+\])(:[0-9]{1,5})?$`)

// Of returns the origin of an http or https URL.
func Of(u *url.URL) Origin { return normalize(u.Host, u.Scheme == "https") }

func normalize(host string, secure bool) Origin {
	port := ":80"
	if secure {
		port = ":443"
	}
	return Origin{Host: strings.TrimSuffix(strings.ToLower(host), port), Secure: secure}
}

// Parse reads a configured origin, which may begin with a wildcard label.
func Parse(text string) (Origin, error) {
	u, err := url.Parse(text)
	isWeb := err == nil && (u.Scheme == "https" || u.Scheme == "http")
	if !isWeb || u.User != nil || !hostPattern.MatchString(strings.ToLower(u.Host)) {
		return Origin{}, fmt.Errorf("%q is not an origin; write it like https://app.example.com, in ASCII", text)
	}
	o := Of(u)
	if u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "" {
		return Origin{}, fmt.Errorf("%q has more than a scheme, host and port; write %s", text, o)
	}
	if !o.Secure && !o.isLoopback() {
		return Origin{}, fmt.Errorf("%q must use https: http is only for loopback and *.localhost. "+
			"Behind a load balancer, give the address that browsers use", text)
	}
	if rest, ok := strings.CutPrefix(o.Hostname(), "*."); ok && rest != "localhost" && !strings.Contains(rest, ".") {
		return Origin{}, fmt.Errorf("%q covers a whole top-level domain; write it like https://*.example.com", text)
	}
	return o, nil
}

// IsWildcard reports whether o stands for every host one label below it.
func (o Origin) IsWildcard() bool { return strings.HasPrefix(o.Host, "*.") }

func (o Origin) isLoopback() bool {
	name := o.Hostname()
	ip, err := netip.ParseAddr(strings.Trim(name, "[]"))
	return name == "localhost" || strings.HasSuffix(name, ".localhost") || err == nil && ip.IsLoopback()
}

// Set is the allowed origins.
type Set struct {
	exact map[Origin]bool
	// wildcards holds each pattern without its "*".
	wildcards map[Origin]bool
}

// NewSet returns the set of the given origins.
func NewSet(origins ...Origin) *Set {
	s := &Set{exact: map[Origin]bool{}, wildcards: map[Origin]bool{}}
	for _, o := range origins {
		if o.IsWildcard() {
			s.wildcards[Origin{Host: o.Host[1:], Secure: o.Secure}] = true
		} else {
			s.exact[o] = true
		}
	}
	return s
}

// All lists the origins, in no order.
func (s *Set) All() []Origin {
	all := slices.Collect(maps.Keys(s.exact))
	for o := range s.wildcards {
		all = append(all, Origin{Host: "*" + o.Host, Secure: o.Secure})
	}
	return all
}

// Has reports whether o is allowed. A wildcard stands for exactly one label.
func (s *Set) Has(o Origin) bool {
	if s.exact[o] {
		return true
	}
	dot := strings.IndexByte(o.Host, '.')
	if dot < 1 || dot > 63 || !s.wildcards[Origin{Host: o.Host[dot:], Secure: o.Secure}] {
		return false
	}
	for _, c := range []byte(o.Host[:dot]) {
		if (c < 'a' || c > 'z') && (c < '0' || c > '9') && c != '-' && c != '_' {
			return false
		}
	}
	return true
}

// ForHost returns the origin that a Host header stands for. The scheme comes
// from the configuration, since TLS may have ended at a load balancer.
func (s *Set) ForHost(host string) (Origin, bool) {
	if o := normalize(host, true); s.Has(o) {
		return o, true
	}
	if o := normalize(host, false); s.Has(o) {
		return o, true
	}
	return Origin{}, false
}

// Is reports whether a Host header stands for o.
func (o Origin) Is(host string) bool { return normalize(host, o.Secure) == o }
