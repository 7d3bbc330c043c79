package redisstore

import (
	"errors"
	"strings"
	"testing"
)

func TestMastersMustAgree(t *testing.T) {
	before := testimony{layout: layout{{0, 99, "old"}, {100, 199, "b"}, {200, 16383, "c"}}}
	after := testimony{layout: layout{{0, 99, "new"}, {100, 199, "b"}, {200, 16383, "c"}}}
	resharded := testimony{layout: layout{{0, 50, "old"}, {51, 199, "b"}, {200, 16383, "c"}}}
	for name, test := range map[string]struct {
		heard []testimony
		want  string
	}{
		"agreement":                      {[]testimony{before, before, before}, ""},
		"slots in motion":                {[]testimony{before, resharded, before}, ""},
		"a master is not heard":          {[]testimony{before, before, {err: errors.New("silence")}}, "silence"},
		"one master knows of a takeover": {[]testimony{before, after, before}, "disagree"},
		"a deposed master still answers": {[]testimony{before, after, after}, "disagree"},
		"its successor answers":          {[]testimony{after, after, after}, ""},
	} {
		if err := unanimous(test.heard); (err == nil) != (test.want == "") || err != nil && !strings.Contains(err.Error(), test.want) {
			t.Errorf("%s: got %v; want %q", name, err, test.want)
		}
	}
}

func TestEverySlotHasATag(t *testing.T) {
	for slot, tag := range tags() {
		if got := slotOf("saml:{" + string(tag[:]) + "}"); int(got) != slot {
			t.Fatalf("the tag of slot %d leads to slot %d", slot, got)
		}
	}
}
