package directives

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path"
	"strconv"
	"strings"
	"sync"
	"testing"
)

const (
	// secret is in every page and file, but not in the error pages.
	secret = "what the app serves"
	// probeHeader names a request, so that the app can say whether it arrived.
	probeHeader = "Probe"
	// padding makes a page long enough for `encode`.
	padding = 600
)

// identityHeaders are those that only the gate may set.
var identityHeaders = []string{"X-Subject", "X-User", "X-Email", "X-Name", "X-Org", "X-Account", "X-Role", "X-Roles",
	"X-Groups", "X-Policies", "X-Saml-Overflow", "X-Saml-Jwt", "Remote-User"}

// An arrival is a request as the app got it.
type arrival struct {
	path   string
	header http.Header
}

func (a arrival) forErrorPage() bool { return strings.HasPrefix(a.path, "/errors/") }

// app describes each request in its answer, all but the identity, and notes what arrives.
type app struct {
	addr string

	mu       sync.Mutex
	arrivals map[string][]arrival
}

func startApp(t testing.TB) *app {
	a := &app{arrivals: map[string][]arrival{}}
	a.addr = serve(t, a)
	return a
}

func serve(t testing.TB, handler http.Handler) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// take returns what arrived for a probe.
func (a *app) take(probe string) []arrival {
	a.mu.Lock()
	defer a.mu.Unlock()
	defer delete(a.arrivals, probe)
	return a.arrivals[probe]
}

func (a *app) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	arrived := arrival{path: r.URL.Path, header: r.Header}
	if probe := r.Header.Get(probeHeader); probe != "" {
		a.mu.Lock()
		a.arrivals[probe] = append(a.arrivals[probe], arrived)
		a.mu.Unlock()
	}
	body, _ := io.ReadAll(r.Body)
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	if arrived.forErrorPage() {
		fmt.Fprint(w, "the app's page for ", r.URL.Path)
		return
	}

	var page strings.Builder
	fmt.Fprintf(&page, "%s\n%s %s%s\n%s\n{{add 1 2}} [[add 3 4]]\n", secret, r.Method, r.Host, r.RequestURI, body)
	hidden := map[string]bool{probeHeader: true}
	for _, name := range identityHeaders {
		hidden[name] = true
	}
	_ = r.Header.WriteSubset(&page, hidden)
	page.WriteString(strings.Repeat(" ", padding))

	status := http.StatusOK
	switch path.Base(r.URL.Path) {
	case "missing":
		status = http.StatusNotFound
	case "broken":
		panic(http.ErrAbortHandler)
	case "moved":
		w.Header().Set("Location", "http://"+r.Host+"/private/page")
		status = http.StatusFound
	case "accel":
		w.Header().Set("X-Accel-Redirect", "/private/file.txt")
	case "hinted":
		w.Header().Set("Link", "</open/style.css>; rel=preload")
		w.WriteHeader(http.StatusEarlyHints)
	case "including":
		fmt.Fprintf(&page, "{{httpInclude %q}}", r.URL.Query().Get("include"))
	}
	w.Header().Set("Set-Cookie", "app=1")
	w.Header().Set("Content-Length", strconv.Itoa(page.Len()))
	w.WriteHeader(status)
	_, _ = io.WriteString(w, page.String())
}
