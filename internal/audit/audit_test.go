package audit

import (
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap/zapcore"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestListedIsBoundedAndCountsAll(t *testing.T) {
	fields := []zapcore.Field{Listed("added", slices.Repeat([]string{"a"}, 51)), Listed("removed", nil)}
	line, err := zapcore.NewJSONEncoder(zapcore.EncoderConfig{}).EncodeEntry(zapcore.Entry{}, fields)
	testenv.Must(t, err)
	want := `{"added":[` + strings.Repeat(`"a",`, 49) + `"a"],"added_count":51,"removed":[],"removed_count":0}` + "\n"
	testenv.Equal(t, "the line", line.String(), want)
}
