package outbound

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/refusal/option"
)

// bindingParameters are SAML's own (SAML Bindings §3.4.4), in lower case.
var bindingParameters = []string{"samlrequest", "samlresponse", "samlencoding", "relaystate", "sigalg", "signature"}

// maxParameters is the most that a connection's parameters take in a URL, in bytes.
const maxParameters = 1024

// CheckParameters names the `login_parameter` that cannot be sent, if there is one.
func CheckParameters(parameters map[string]string) error {
	size := 0
	for _, name := range slices.Sorted(maps.Keys(parameters)) {
		size += len("&=") + len(url.QueryEscape(name)) + len(url.QueryEscape(parameters[name]))
		at := "login_parameter " + name
		switch {
		case name == "" || strings.ContainsAny(name, "=&? \t\r\n"):
			return option.Bad(at, "it is not a name; write the name and the value as two words, like `whr example.com`")
		case slices.Contains(bindingParameters, strings.ToLower(name)):
			return option.Bad(at, "SAML itself uses that parameter; remove the line")
		case size > maxParameters:
			return option.Bad(at, "the parameters take more than %d bytes of the URL; shorten them", maxParameters)
		}
	}
	return nil
}

// withParameters adds the fixed parameters to the IdP's address, and hint as login_hint unless it is "" or fixed.
// Each replaces any of its name that the address has. A signature covers none of them.
func withParameters(address string, fixed map[string]string, hint string) (string, error) {
	added := url.Values{}
	if hint != "" {
		added.Set("login_hint", hint)
	}
	for name, value := range fixed {
		added.Set(name, value)
	}
	if len(added) == 0 {
		return address, nil
	}
	u, err := url.Parse(address)
	if err != nil {
		return "", fmt.Errorf("the IdP's endpoint: %w", err)
	}
	kept := slices.DeleteFunc(strings.Split(u.RawQuery, "&"), func(pair string) bool {
		escaped, _, _ := strings.Cut(pair, "=")
		name, _ := url.QueryUnescape(escaped)
		return pair == "" || added.Has(name)
	})
	u.RawQuery = strings.Join(append(kept, added.Encode()), "&")
	return u.String(), nil
}
