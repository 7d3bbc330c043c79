package web

import (
	"cmp"
	"net/url"
	"path"
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct {
		pattern, text string
		want          bool
	}{
		{pattern: "/a", text: "/a", want: true},
		{pattern: "/a", text: "/a/", want: false},
		{pattern: "/a/*", text: "/a/", want: true},
		{pattern: "/a/*", text: "/a", want: false},
		{pattern: "*", text: "", want: true},
		{pattern: "*.js", text: "/x/y.js", want: true},
		{pattern: "a*b*c", text: "abxbc", want: true},
		{pattern: "a*b*c", text: "acb", want: false},
		{pattern: "ab*ba", text: "aba", want: false},
	} {
		if got := Match(c.pattern, c.text); got != c.want {
			t.Errorf("Match(%q, %q) = %t", c.pattern, c.text, got)
		}
	}
}

func TestForHost(t *testing.T) {
	var origins []Origin
	for _, text := range []string{
		"https://App.example.com:443/",
		"https://*.example.org:8443",
		"http://[::1]:8080",
		"http://*.localhost",
	} {
		o, err := Parse(text)
		if err != nil {
			t.Fatal(err)
		}
		origins = append(origins, o)
	}
	for host, want := range map[string]string{
		"app.example.com":      "https://app.example.com",
		"a.example.org:8443":   "https://a.example.org:8443",
		"[::1]:8080":           "http://[::1]:8080",
		"A.localhost:80":       "http://a.localhost",
		"app.example.com:80":   "",
		"a.example.org":        "",
		"example.org:8443":     "",
		".example.org:8443":    "",
		"a.b.example.org:8443": "",
		"*.example.org:8443":   "",
		"":                     "",
	} {
		if got, ok := NewSet(origins...).ForHost(host); ok != (want != "") || ok && got.String() != want {
			t.Errorf("ForHost(%q) = %v, %t", host, got, ok)
		}
	}
}

// Some text changes its length with its case, which must not move the place of a slash.
func TestPlainPrefixEndsAtAnEncodedSlash(t *testing.T) {
	for _, text := range []string{"a", "\xe3", "\u023a", "\u212a", "%C3%A9"} {
		for n := range 8 {
			for slash, want := range map[string]string{
				"%2f":     "/o/",
				"%2F":     "/o/",
				"%2Fy%2f": "/o/",
				"%2fy%2F": "/o/",
				"%2D":     "",
			} {
				u, err := url.ParseRequestURI("/o/" + strings.Repeat(text, n) + slash + "x")
				if err != nil {
					t.Fatal(err)
				}
				if prefix, whole := PlainPrefix(u); whole != (want == "") || prefix != cmp.Or(want, u.Path) {
					t.Errorf("PlainPrefix(%q) = %q, %t", u.RawPath, prefix, whole)
				}
			}
		}
	}
}

// FuzzParseLink holds that no RelayState or return URL leads off our origins.
func FuzzParseLink(f *testing.F) {
	for _, seed := range []string{
		"/a?b#c",
		"//evil.example",
		`/\evil.example`,
		"https://app.example.com@evil.example",
		`https://evil.example\.example.org`,
		"https://a.example.org#x",
		"HTTPS://APP.example.com:443?é",
		"/\t/x",
		"https://evil.example/.example.org",
		"https://\u212a.example.org",
	} {
		f.Add(seed)
	}
	base := Origin{Host: "app.example.com", Secure: true}
	set := NewSet(base, Origin{Host: "*.example.org", Secure: true})
	f.Fuzz(func(t *testing.T, text string) {
		link, ok := set.ParseLink(text, base)
		if !ok {
			return
		}
		rest, isHTTPS := strings.CutPrefix(link.String(), "https://")
		host, _, hasPath := strings.Cut(rest, "/")
		ours := host == base.Host || strings.HasSuffix(host, ".example.org") && !strings.ContainsAny(host, `\@:?#%`)
		if !isHTTPS || !hasPath || !ours || strings.ContainsFunc(rest, func(r rune) bool { return r <= ' ' || r > '~' }) {
			t.Errorf("%q leads to %q", text, link)
		}
	})
}

// FuzzIsPlain holds that a plain path is one that neither cleaning nor decoding again changes.
func FuzzIsPlain(f *testing.F) {
	for _, seed := range []string{
		"/a/b.c", "/a/../b", "/a/%2e%2e", "/a%2Fb", "/a/..;/b", "//a", "/a%252f", "/a/.../",
		"/%c3%a9", "/\xe3\xe3%2F", "/\u023a\u023a\u023a\u023a%2fx",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil || !strings.HasPrefix(target, "/") || !IsPlain(u) {
			return
		}
		raw, _, _ := strings.Cut(target, "?")
		again, _ := url.PathUnescape(u.Path)
		if strings.TrimSuffix(path.Clean(u.Path), "/") != strings.TrimSuffix(u.Path, "/") || again != u.Path ||
			strings.Count(raw, "/") != strings.Count(u.Path, "/") {
			t.Errorf("%q is not plain", target)
		}
	})
}
