package exchange

import (
	"net/http"
	"reflect"
	"strings"
	"testing"
)

func TestMakePrivate(t *testing.T) {
	for sent, want := range map[string]string{
		"":                                     "private, no-cache",
		"Public":                               "private, no-cache",
		"public,max-age=600, S-MaxAge=3600":    "private, max-age=600",
		"s-maxage=60\nimmutable, max-age=5":    "private, immutable, max-age=5",
		"no-store":                             "private, no-store",
		"private, no-cache":                    "private, no-cache",
		`private="Set-Cookie, X-A", max-age=9`: "private, max-age=9",
		`no-cache="Set-Cookie"`:                `private, no-cache="Set-Cookie", no-cache`,
	} {
		h := http.Header{"Cache-Control": strings.Split(sent, "\n"), "Etag": {"x"}}
		for _, name := range []string{
			"CDN-Cache-Control",
			"Cloudflare-CDN-Cache-Control",
			"Surrogate-Control",
			"Edge-Control",
			"X-Accel-Expires",
		} {
			h.Set(name, "600")
		}
		MakePrivate(h)
		if !reflect.DeepEqual(h, http.Header{"Cache-Control": {want}, "Etag": {"x"}}) {
			t.Errorf("%q became %q, want %q", sent, h, want)
		}
	}
	h := http.Header{"Expires": {"Tue, 01 Jan 2030 12:00:00 GMT"}}
	MakePrivate(h)
	if h.Get("Cache-Control") != "private" {
		t.Errorf("with Expires, got %q", h)
	}
}
