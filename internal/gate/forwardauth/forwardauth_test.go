package forwardauth

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// callTo has the headers of every proxy, as when a client imitates those that are not in front.
func callTo(target string) *http.Request {
	call := httptest.NewRequest(http.MethodPatch, target, nil)
	call.Host = "call.test"
	call.Header = http.Header{
		HostHeader:          {"forwarded.test"},
		URIHeader:           {"/forwarded"},
		MethodHeader:        {"PUT"},
		ModeHeader:          {"asked"},
		"X-Original-Url":    {"https://original.test/a?b=/c"},
		"X-Original-Method": {"POST"},
	}
	return call
}

func TestEachProxyIsReadOnlyItsOwnWay(t *testing.T) {
	const target = "/app/page?rd=https://rd.test/back"
	for proxy, want := range map[Proxy]struct {
		described
		mode string
	}{
		{}: {
			described: described{method: "PUT", host: "forwarded.test", target: "/forwarded"},
			mode:      "asked",
		},
		{Kind: IngressNginx}: {
			described: described{method: "POST", host: "original.test", target: "/a?b=/c"},
			mode:      "status",
		},
		{Kind: IngressNginxSignIn}: {
			described: described{method: "PATCH", host: "call.test", target: "/back"},
			mode:      "page",
		},
		{Kind: Envoy, Prefix: "/app"}: {
			described: described{method: "PATCH", host: "call.test", target: "/page?rd=https://rd.test/back"},
			mode:      "",
		},
	} {
		got, err := proxy.read(callTo(target))
		testenv.Must(t, err)
		testenv.Equal(t, "the request from "+proxy.Kind, got, want.described)
		testenv.Equal(t, "the mode of "+proxy.Kind, proxy.Mode(callTo(target)), want.mode)
	}
}

func TestFaultyCalls(t *testing.T) {
	for _, values := range [][]string{nil, {""}, {"/one", "/two"}} {
		call := callTo("/")
		call.Header[URIHeader] = values
		_, err := Proxy{}.read(call)
		testenv.Equal(t, "the code without one target", refusal.CodeOf(err), refusal.UntrustedProxy)
	}
	_, err := Proxy{Kind: Envoy, Prefix: "/app"}.read(callTo("/other/../app/page"))
	testenv.Equal(t, "the code outside Envoy's prefix", refusal.CodeOf(err), refusal.BadRequest)
}

func TestUnremovable(t *testing.T) {
	names := header.NewNames("X-Role")
	testenv.Equal(t, "the refusal of the usual spelling",
		Unremovable(&http.Request{Header: http.Header{"X-Role": {"admin"}}}, names), nil)
	for name, call := range map[string]*http.Request{
		"another spelling": {Header: http.Header{"X_role": {"admin"}}},
		"a trailer":        {Trailer: http.Header{"Other": nil}},
	} {
		if stop := Unremovable(call, names); stop == nil || stop.Code != refusal.BadRequest {
			t.Errorf("%s got %v, want %s", name, stop, refusal.BadRequest)
		}
	}
}

func TestStoppingNeverAllows(t *testing.T) {
	status := func(answer func(http.ResponseWriter)) int {
		w := httptest.NewRecorder()
		testenv.Must(t, Stopping(w, func(w http.ResponseWriter) error {
			answer(w)
			return nil
		}))
		return w.Code
	}
	testenv.Equal(t, "no answer", status(func(http.ResponseWriter) {}), 401)
	testenv.Equal(t, "a body alone", status(func(w http.ResponseWriter) { _, _ = w.Write([]byte("page")) }), 401)
	for sent, want := range map[int]int{200: 401, 204: 401, 302: 302, 403: 403} {
		testenv.Equal(t, http.StatusText(sent), status(func(w http.ResponseWriter) { w.WriteHeader(sent) }), want)
	}
}

func TestEnvoyIsToldWhatToRemove(t *testing.T) {
	for kind, want := range map[string]string{Envoy: "x-role,authorization", IngressNginx: ""} {
		answer := http.Header{"X-User": {"ada"}, "Cookie": {"theme=dark"}}
		Proxy{Kind: kind}.Remove(answer, header.NewNames("X-User", "X-Role"))
		testenv.Equal(t, kind, answer.Get("X-Envoy-Auth-Headers-To-Remove"), want)
	}
}
