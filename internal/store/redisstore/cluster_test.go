package redisstore

import (
	"errors"
	"strings"
	"testing"
)

func TestMastersMustAgree(t *testing.T) {
	before := masterReply{
		layout: layout{
			{first: 0, last: 99, master: "old"},
			{first: 100, last: 199, master: "b"},
			{first: 200, last: 16383, master: "c"},
		},
	}
	after := masterReply{
		layout: layout{
			{first: 0, last: 99, master: "new"},
			{first: 100, last: 199, master: "b"},
			{first: 200, last: 16383, master: "c"},
		},
	}
	resharded := masterReply{
		layout: layout{
			{first: 0, last: 50, master: "old"},
			{first: 51, last: 199, master: "b"},
			{first: 200, last: 16383, master: "c"},
		},
	}
	for name, test := range map[string]struct {
		replies []masterReply
		want    string
	}{
		"agreement":       {replies: []masterReply{before, before, before}, want: ""},
		"slots in motion": {replies: []masterReply{before, resharded, before}, want: ""},
		"a master is not heard": {
			replies: []masterReply{before, before, {err: errors.New("silence")}},
			want:    "silence",
		},
		"one master knows of a takeover": {replies: []masterReply{before, after, before}, want: "disagree"},
		"a deposed master still answers": {replies: []masterReply{before, after, after}, want: "disagree"},
		"its successor answers":          {replies: []masterReply{after, after, after}, want: ""},
	} {
		err := checkAgreement(test.replies)
		if (err == nil) != (test.want == "") || err != nil && !strings.Contains(err.Error(), test.want) {
			t.Errorf("%s: got %v; want %q", name, err, test.want)
		}
	}
}

func TestEverySlotHasATag(t *testing.T) {
	for slot, tag := range hashTags() {
		if got := slotOf("saml:{" + string(tag[:]) + "}"); int(got) != slot {
			t.Fatalf("the tag of slot %d leads to slot %d", slot, got)
		}
	}
}
