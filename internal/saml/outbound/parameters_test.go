package outbound

import (
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestAFixedHintReplacesTheUsers(t *testing.T) {
	address, err := withParameters("https://idp.test/sso", map[string]string{"login_hint": "kiosk"}, "ada@example.com")
	testenv.Must(t, err)
	testenv.Equal(t, "the address", address, "https://idp.test/sso?login_hint=kiosk")
}

func TestParametersHaveALimit(t *testing.T) {
	longest := strings.Repeat("x", maxParameters-len("&a="))
	testenv.Must(t, CheckParameters(map[string]string{"a": longest}))
	testenv.ErrorHas(t, CheckParameters(map[string]string{"a": longest + "x"}), "more than 1024 bytes")
}
