package idp

import (
	"context"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestLocations(t *testing.T) {
	for location, isFile := range map[string]bool{
		"https://idp.example.com/a?b": false,
		"HTTP://LOCALHOST:1/":         false,
		"http://idp.localhost":        false,
		"http://127.0.0.2":            false,
		"http://[::1]:1":              false,
		"idp.xml":                     true,
		"/etc/a:b.xml":                true,
		`C:\idp.xml`:                  true,
	} {
		if s, err := NewSource(SourceConfig{Location: location}); err != nil || s.IsFile() != isFile {
			t.Errorf("%s: got %v, or the wrong kind", location, err)
		}
	}
	for location, want := range map[string]string{
		"":                               "empty",
		"http://secret@idp.example.com":  "plain http",
		"http://localhost.example.com":   "plain http",
		"http://localhost@example.com":   "plain http",
		"file:///idp.xml":                "without a scheme",
		"https:/idp.example.com":         "no host",
		"https://a:secret/x@example.com": "not valid",
	} {
		_, err := NewSource(SourceConfig{Location: location})
		testenv.ErrorHas(t, err, want)
		if err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("%v shows the password", err)
		}
	}
}

func TestRedirectRules(t *testing.T) {
	for _, c := range []struct{ from, to, want string }{
		{from: "https://a.example.com", to: "https://b.example.com", want: ""},
		{from: "https://a.example.com", to: "http://a.example.com", want: "plain http"},
		{from: "http://localhost", to: "http://a.example.com", want: "plain http"},
		{from: "https://a.example.com", to: "http://localhost", want: "points to loopback"},
	} {
		err := checkRedirect(httptest.NewRequest("GET", c.to, nil),
			[]*http.Request{httptest.NewRequest("GET", c.from, nil)})
		if c.want != "" {
			testenv.ErrorHas(t, err, c.want)
		} else if err != nil {
			t.Error(err)
		}
	}
}

func TestFetch(t *testing.T) {
	base := serveFunc(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/moved":
			http.Redirect(w, r, "/private", http.StatusFound)
		case "/private":
			if user, password, _ := r.BasicAuth(); user != "secret1" || password != "secret2" {
				w.WriteHeader(http.StatusUnauthorized)
			}
			_, _ = io.WriteString(w, idpXML(testID, oldKey))
		case "/loop":
			http.Redirect(w, r, "/loop", http.StatusFound)
		case "/unasked":
			w.WriteHeader(http.StatusNotModified)
		case "/dropped":
			panic(http.ErrAbortHandler)
		case "/hung":
			<-r.Context().Done()
		case "/endless":
			for err := error(nil); err == nil; {
				_, err = io.WriteString(w, strings.Repeat(" ", 1<<16))
			}
		}
	})
	withSecrets := strings.Replace(base, "127.0.0.1", "secret1:secret2@idp.localhost", 1)
	wantKeys(t, newHarness(t, SourceConfig{Location: withSecrets + "/moved"}).run().Status().Metadata, oldKey)

	untrusted := httptest.NewUnstartedServer(http.NotFoundHandler())
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	for location, want := range map[string]string{
		base + "/private":        "HTTP 401",
		withSecrets + "/loop":    "redirect was refused",
		withSecrets + "/unasked": "HTTP 304",
		withSecrets + "/dropped": "download failed",
		withSecrets + "/endless": "larger than 16 MiB",
		untrusted.URL:            "TLS certificate is not trusted",
	} {
		logged := newHarness(t, SourceConfig{Location: location}).run().warnings()
		wantTexts(t, logged, want)
		if strings.Contains(strings.Join(logged, ""), "secret") {
			t.Errorf("%q shows a secret", logged)
		}
	}

	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	testenv.ErrorHas(t, newHarness(t, SourceConfig{Location: base + "/hung"}).Load(ctx), "did not answer in time")
}

func TestLastModified(t *testing.T) {
	var conditional atomic.Int32
	h := newHarness(t, SourceConfig{Location: serveFunc(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("If-Modified-Since") != "" {
			conditional.Add(1)
		}
		http.ServeContent(w, r, "", epoch.AddDate(-20, 0, 0),
			strings.NewReader(with(`validUntil="2030-01-02T00:00:00Z"`, idpXML(testID, oldKey))))
	})}).run()
	h.tick()
	wantCount(t, "conditional requests", &conditional, 1)
	if err := h.Status().Err; err != nil {
		t.Fatal(err)
	}
	h.advance(24 * time.Hour)
	h.tick()
	testenv.ErrorHas(t, h.Status().Err, "validUntil")
}
