package caddysaml

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// otherModule stands for other people's handlers. In a Caddyfile it is `other_module ROLE [{ DIRECTIVES }]`.
type otherModule struct {
	Role   string              `json:"role"`
	Routes caddyhttp.RouteList `json:"routes,omitempty"`
}

func init() {
	caddy.RegisterModule(new(otherModule))
	httpcaddyfile.RegisterHandlerDirective("other_module", parseOtherModule)
}

func parseOtherModule(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	h.Next()
	h.NextArg()
	role := h.Val()
	h.Prev()
	inner, err := httpcaddyfile.ParseSegmentAsSubroute(h)
	if err != nil {
		return nil, err
	}
	return &otherModule{Role: role, Routes: inner.(*caddyhttp.Subroute).Routes}, nil
}

func (*otherModule) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.other_module", New: func() caddy.Module { return new(otherModule) }}
}

func (m *otherModule) Provision(ctx caddy.Context) error { return m.Routes.Provision(ctx) }

// seenByCache is the Cache-Control by which the role "cache" last had to decide.
var seenByCache atomic.Pointer[string]

func (m *otherModule) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	switch m.Role {
	case "cache":
		recorder := caddyhttp.NewResponseRecorder(w, new(bytes.Buffer), func(_ int, h http.Header) bool {
			seenByCache.Store(new(h.Get("Cache-Control")))
			return true
		})
		if err := next.ServeHTTP(recorder, r); err != nil {
			return err
		}
		return recorder.WriteResponse()
	case "no_unwrap":
		return next.ServeHTTP(writerWithoutUnwrap{inner: w}, r)
	case "ticks": // as FastCGI does, it ignores the request's context, and stops only when a write fails
		for range time.Tick(10 * time.Millisecond) {
			if _, err := io.WriteString(w, "tick\n"); err != nil {
				return nil
			}
			_ = http.NewResponseController(w).Flush()
		}
	}
	return m.Routes.Compile(next).ServeHTTP(w, r)
}

type writerWithoutUnwrap struct{ inner http.ResponseWriter }

func (w writerWithoutUnwrap) Header() http.Header         { return w.inner.Header() }
func (w writerWithoutUnwrap) WriteHeader(status int)      { w.inner.WriteHeader(status) }
func (w writerWithoutUnwrap) Write(p []byte) (int, error) { return w.inner.Write(p) }
func (w writerWithoutUnwrap) Flush()                      { _ = http.NewResponseController(w.inner).Flush() }

func TestCacheModuleSeesPrivateWhereverItStands(t *testing.T) {
	const (
		cacheable = "public, max-age=600"
		directive = "saml {\npublic /open\n}\nsaml /shared {\ncache_control upstream\n}\n"
		cache     = "other_module cache\n"
		app       = "reverse_proxy UPSTREAM {\nheader_down Cache-Control \"" + cacheable + "\"\n}\n"
	)
	r := newRig(t)
	for name, handlers := range map[string]string{
		"before":                   cache + directive,
		"before a header":          cache + "header >Cache-Control \"" + cacheable + "\"\n" + directive,
		"after":                    directive + cache,
		"before, with no Unwrap":   cache + "other_module no_unwrap\n" + directive,
		"with the directive in it": cache + "other_module routes {\n" + directive + "}\n",
	} {
		r.load(config{site: "route {\n" + handlers + app + "}"})
		b := r.signedIn()
		testenv.Equal(t, name+": the answer", b.Fetch(appURL+"/").Header.Get("Cache-Control"), "private, max-age=600")
		if seen := *seenByCache.Load(); !strings.HasPrefix(seen, "private") {
			t.Errorf("%s: the cache saw %q", name, seen)
		}
		for _, path := range []string{"/open", "/shared"} {
			testenv.Equal(t, name+": "+path, b.Fetch(appURL+path).Header.Get("Cache-Control"), cacheable)
			testenv.Equal(t, name+": what the cache saw of "+path, *seenByCache.Load(), cacheable)
		}
	}
}

func TestDefaultCacheControlOfTheSiteApplies(t *testing.T) {
	r := start(t, config{site: "header ?Cache-Control max-age=60\nsaml"})
	testenv.Equal(t, "Cache-Control", r.signedIn().Fetch(appURL+"/").Header.Get("Cache-Control"), "private, max-age=60")
}

func TestStreamBehindAWriterWithoutUnwrapEnds(t *testing.T) {
	r := start(t,
		config{servers: "protocols h1 h2c", site: "route {\nother_module no_unwrap\nsaml\nother_module ticks\n}"})
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	defer transport.CloseIdleConnections()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()

	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+r.addr+"/", nil)
	testenv.Must(t, err)
	request.Host = "app.example.com"
	request.Header.Set("Cookie", r.signedIn(as("amy")).Cookie(appURL))
	response, err := transport.RoundTrip(request)
	testenv.Must(t, err)
	defer response.Body.Close()
	testenv.Equal(t, "the answer", response.Proto+" "+response.Status, "HTTP/2.0 200 OK")

	ticks := response.Body
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = io.Copy(io.Discard, ticks)
	}()
	r.revoke("subject=corp|amy")
	testenv.Eventually(t, "the stream to end", closed(ended))
}

func TestEveryDirectiveStripsTheIdentityHeadersOfAllSites(t *testing.T) {
	r := start(t, config{site: `
		saml {
			public /api/*
		}
		reverse_proxy UPSTREAM
	}
	http://wiki.example.com:` + testenv.FreePort(t) + ` {
		bind 127.0.0.1
		saml {
			header Remote-User {http.auth.user.id}
			jwt {
				header X-Token
			}
		}
		request_header X-Mail {http.auth.user.email}`})
	reply := r.browser().Fetch(appURL+"/api/x", "Remote-User", "root", "X-Token", "a", "X-Mail", "a", "X-Other", "kept")
	r.Sees(reply, "Remote-User", "", "X-Token", "", "X-Mail", "", "X-Other", "kept")
}

// failsEarly has a request fail before it meets the directive that follows.
const (
	failsEarly     = "error /early 418\n"
	setsRemoteUser = "saml {\nheader Remote-User {http.auth.user.id}\n}\n"
	errorsToTheApp = "\nhandle_errors {\nreverse_proxy UPSTREAM\n}"
)

func (r *rig) wantNoForgedIdentityOnError() {
	r.t.Helper()
	b := r.signedIn(as("amy"))
	reply := b.Fetch(appURL+"/early", "X-User", "root", "Remote-User", "root")
	r.Sees(reply, "X-User", "", "Remote-User", "", "Cookie", "")
	r.Sees(b.Fetch(appURL+"/"), "X-User", "amy", "Remote-User", "amy")
}

func TestErrorRoutesAreGuardedWhereverTheDirectiveStands(t *testing.T) {
	t.Run("in another module's routes", func(t *testing.T) {
		site := "route {\n" + failsEarly + "other_module routes {\n" + setsRemoteUser + "}\n}" + errorsToTheApp
		start(t, config{site: site}).wantNoForgedIdentityOnError()
	})
	t.Run("in a named route, which Caddy provisions after the error routes", func(t *testing.T) {
		site := "route {\n" + failsEarly + "invoke guard\nreverse_proxy UPSTREAM\n}" + errorsToTheApp +
			"\n}\n&(guard) {\n" + setsRemoteUser + "}\nhttp://unused.example.com:" + testenv.FreePort(t) +
			" {\nbind 127.0.0.1"
		start(t, config{site: site}).wantNoForgedIdentityOnError()
	})
	t.Run("in a subroute with errors of its own", func(t *testing.T) {
		r := newRig(t)
		adapted, err := adapt(r.caddyfile(config{site: "route {\n" + failsEarly + setsRemoteUser + "}"}))
		testenv.Must(t, err)
		toTheApp := fmt.Sprintf(`{"handler":"reverse_proxy","upstreams":[{"dial":%q}]}`, r.upstream.Listener.Addr())
		withErrors := `"handler":"subroute","errors":{"routes":[{"handle":[` + toTheApp + `]}]}`
		adapted = bytes.Replace(adapted, []byte(`"handler":"subroute"`), []byte(withErrors), 1)
		testenv.Must(t, caddy.Load(json.RawMessage(adapted), true))
		r.port.Store(new(r.nextPort))
		r.wantNoForgedIdentityOnError()
	})
}
