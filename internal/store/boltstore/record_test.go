package boltstore

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// A value that was compressed with one dictionary decompresses to other bytes with another, and nothing would notice.
func TestDictionaryNeverChanges(t *testing.T) {
	const want = "a4240eb6e2e3c5c8fa37a9f8a3dc297cd23188ee1bef4dea716d76e1d36c0932"
	if got := fmt.Sprintf("%x", sha256.Sum256(dictionary.Bytes())); got != want {
		t.Errorf("the dictionary has the digest %s; a new one needs a new format, and this one must stay", got)
	}
}

func TestValuesComeBackWhole(t *testing.T) {
	key := valueKey("k")
	text := dictionary.Bytes()
	compressed := 0
	piece := rapid.Custom(func(t *rapid.T) []byte {
		start := rapid.IntRange(0, len(text)).Draw(t, "start")
		random := rapid.SliceOf(rapid.Byte()).Draw(t, "noise")
		end := rapid.IntRange(start, len(text)).Draw(t, "end")
		return append(random, text[start:end]...)
	})
	const values = 300
	for seed := range values {
		value := bytes.Join(rapid.SliceOf(piece).Example(seed), nil)
		if seed%30 == 0 { // S2 uses the dictionary only for the first 64 KiB
			value = slices.Concat(value, noise(byte(seed), 60_000), bytes.Repeat(value, 20), text)
		}
		r, err := decode(key, encode(key, value, forever))
		testenv.Must(t, err)
		got, err := r.value()
		if err != nil || !bytes.Equal(got, value) || r.expiry != never || len(r.stored) > len(value) {
			t.Fatalf("seed %d: %.200q came back as %.200q from %d bytes (%v)", seed, value, got, len(r.stored), err)
		}
		if r.compressed {
			compressed++
		}
	}
	if compressed == 0 || compressed == values {
		t.Errorf("%d of %d values were compressed; want both kinds", compressed, values)
	}
}
