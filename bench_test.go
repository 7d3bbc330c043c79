package caddysaml

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// handlerIn returns a `saml` handler of the running app.
func handlerIn(t testing.TB, config Route) *Handler {
	h := &Handler{Route: config}
	testenv.Must(t, h.Provision(caddy.ActiveContext()))
	return h
}

// browserHeaders are those of a click on a link in Chromium, less Cookie.
var browserHeaders = [][2]string{
	{"Accept", "text/html"},
	{"Accept-Encoding", "gzip"},
	{"Accept-Language", "en"},
	{"User-Agent", "Mozilla/5.0"},
	{"Sec-Fetch-Mode", "navigate"},
	{"Connection", "keep-alive"},
	{"Sec-Fetch-Dest", "document"},
	{"Sec-Fetch-Site", "same-origin"},
	{"Sec-Fetch-User", "?1"},
	{"Sec-Ch-Ua", `"Chromium"`},
	{"Sec-Ch-Ua-Mobile", "?0"},
	{"Sec-Ch-Ua-Platform", `"Linux"`},
	{"Referer", appURL},
	{"Upgrade-Insecure-Requests", "1"},
}

// With fewHeaders, adding ours makes Go's map grow twice. With allHeaders it has room.
const fewHeaders, allHeaders = 7, 15

// prepared is a request with that many headers, as Caddy hands it to the first handler.
func prepared(cookie string, headers int) *http.Request {
	r := httptest.NewRequestWithContext(context.Background(), http.MethodGet, appURL+"/reports/7?tab=2", nil)
	r.Header = http.Header{"Cookie": {cookie}}
	for _, h := range browserHeaders[:headers-1] {
		r.Header.Set(h[0], h[1])
	}
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, new(caddyhttp.Server))
}

var discard = httptest.NewRecorder()

var nothing = caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil })

// eachRequest times serve alone, on requests that are made in batches while the timer is stopped.
func eachRequest(b *testing.B, cookie string, headers int, serve func(*http.Request)) {
	b.ReportAllocs()
	var batch []*http.Request
	for b.Loop() {
		if len(batch) == 0 {
			b.StopTimer()
			for range 200 {
				batch = append(batch, prepared(cookie, headers))
			}
			b.StartTimer()
		}
		serve(batch[0])
		batch = batch[1:]
	}
}

func manyTenants(n int) config {
	var global strings.Builder
	for i := range n {
		global.WriteString(tenant("c"+strconv.Itoa(i),
			fmt.Sprintf("organizations org%d\nemail_domains org%d.example", i, i)))
	}
	return config{global: global.String()}
}

func BenchmarkHandler(b *testing.B) {
	for _, c := range []struct{ headers, connections, groups int }{
		{headers: allHeaders, connections: 1, groups: 5},
		{headers: allHeaders, connections: 1, groups: 5000},
		{headers: allHeaders, connections: 1000, groups: 5},
		{headers: fewHeaders, connections: 1, groups: 5},
	} {
		b.Run(fmt.Sprintf("headers=%d/connections=%d/groups=%d", c.headers, c.connections, c.groups), func(b *testing.B) {
			r := start(b, manyTenants(c.connections))
			user := r.tile("c0", as("alice@org0.example", append(testidp.Groups(c.groups-1), "admin")...),
				with("name", "Alice"))
			h := handlerIn(b, Route{Org: "org0", Require: []Requirement{{Kind: "role", Values: []string{"admin"}}}})
			eachRequest(b, user.Cookie(appURL), c.headers, func(request *http.Request) {
				if err := h.ServeHTTP(discard, request, nothing); err != nil || request.Header[gate.JWTHeader] == nil {
					b.Fatal("not let through", err)
				}
			})
		})
	}
}

// BenchmarkSetHeaders is the least that any handler pays: putting the same names in the request's map.
func BenchmarkSetHeaders(b *testing.B) {
	value := []string{"value"}
	for _, headers := range []int{allHeaders, fewHeaders} {
		b.Run(fmt.Sprint("headers=", headers), func(b *testing.B) {
			eachRequest(b, "a=b", headers, func(request *http.Request) {
				delete(request.Header, "Cookie")
				for _, name := range []string{
					"X-Subject", "X-User", "X-Email", "X-Name", "X-Org", "X-Role", "X-Roles", "X-Groups", gate.JWTHeader,
				} {
					request.Header[name] = value
				}
			})
		})
	}
}

func BenchmarkStartLogin(b *testing.B) {
	for _, signed := range []string{"off", "on"} {
		b.Run("sign_requests="+signed, func(b *testing.B) {
			start(b, config{connection: "sign_requests " + signed})
			h := handlerIn(b, Route{})
			eachRequest(b, "", allHeaders, func(request *http.Request) {
				w := httptest.NewRecorder()
				if err := h.ServeHTTP(w, request, nothing); err != nil || w.Header()["Set-Cookie"] == nil {
					b.Fatal("no login began", err)
				}
			})
		})
	}
}

// BenchmarkPassMemory compares what the cache holds with what it believes it holds.
func BenchmarkPassMemory(b *testing.B) {
	for _, groups := range []int{5, 150} {
		b.Run(fmt.Sprintf("groups=%d", groups), func(b *testing.B) {
			r := start(b, config{connection: "map groups"})
			var cookies []string
			for i := range 300 {
				cookies = append(cookies,
					r.signedIn(as("user"+strconv.Itoa(i), append(testidp.Groups(groups-1), "admin")...)).Cookie(appURL))
			}
			heap := func() float64 {
				var stats runtime.MemStats
				runtime.GC()
				runtime.GC()
				runtime.ReadMemStats(&stats)
				return float64(stats.HeapAlloc)
			}
			for b.Loop() {
				h := handlerIn(b, Route{})
				weighed := h.directive.app.passes.Size()
				before := heap()
				for _, cookie := range cookies {
					testenv.Must(b, h.ServeHTTP(discard, prepared(cookie, fewHeaders), nothing))
				}
				b.ReportMetric((heap()-before)/300, "held-B/session")
				b.ReportMetric(float64(h.directive.app.passes.Size()-weighed)/300, "weighed-B/session")
			}
		})
	}
}

// The number of allocations does not depend on the machine, so it can be a test.
func TestSignedInRequestCostsTheSameWithManyGroups(t *testing.T) {
	r := start(t, config{connection: "map groups"})
	allocations := func(groups int) float64 {
		cookie := r.signedIn(as(fmt.Sprint("user", groups), append(testidp.Groups(groups), "acme:admin")...)).Cookie(appURL)
		h := handlerIn(t, Route{})
		return testing.AllocsPerRun(200, func() {
			testenv.Must(t, h.ServeHTTP(httptest.NewRecorder(), prepared(cookie, allHeaders), nothing))
		})
	}
	if few, many := allocations(5), allocations(5000); many > few+2 {
		t.Errorf("%v allocations with 5 groups, and %v with 5,000", few, many)
	}
}
