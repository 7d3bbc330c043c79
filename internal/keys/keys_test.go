package keys_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"io/fs"
	"slices"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func ringOf(t *testing.T, pairs ...keys.Pair) *keys.Ring {
	t.Helper()
	ring, err := keys.NewRing(pairs)
	testenv.Must(t, err)
	return ring
}

func opens(ring *keys.Ring, purpose, sealed string) bool {
	plain, ok := ring.Open(purpose, sealed)
	return ok && string(plain) == "plain"
}

func TestSealOpensOnlyUnchangedAndForItsPurpose(t *testing.T) {
	ring := ringOf(t, testidp.SPKey())
	sealed := ring.Seal("login", []byte("plain"))
	testenv.Equal(t, "opens", opens(ring, "login", sealed), true)
	testenv.Equal(t, "opens for another purpose", opens(ring, "logout", sealed), false)
	testenv.Equal(t, "two seals are alike", ring.Seal("login", []byte("plain")) == sealed, false)
	raw, err := base64.RawURLEncoding.DecodeString(sealed)
	testenv.Must(t, err)
	for i := range raw {
		changed := slices.Clone(raw)
		changed[i] ^= 1
		for _, damaged := range [][]byte{changed, raw[:i]} {
			if _, ok := ring.Open("login", base64.RawURLEncoding.EncodeToString(damaged)); ok {
				t.Errorf("a seal opens that is changed or cut at byte %d", i)
			}
		}
	}
}

func TestFirstPairSealsAndAllOpen(t *testing.T) {
	before := ringOf(t, testidp.SPKey())
	during := ringOf(t, testidp.OtherSPKey(), testidp.SPKey())
	after := ringOf(t, testidp.OtherSPKey())
	testenv.Equal(t, "an old seal during the rollover", opens(during, "p", before.Seal("p", []byte("plain"))), true)
	testenv.Equal(t, "an old seal after it", opens(after, "p", before.Seal("p", []byte("plain"))), false)
	testenv.Equal(t, "a seal of the rollover after it", opens(after, "p", during.Seal("p", []byte("plain"))), true)
}

func TestSecretsDoNotDependOnTheOrderOfPrimes(t *testing.T) {
	pair := testidp.SPKey()
	key := *pair.Key
	key.Primes = slices.Clone(key.Primes)
	slices.Reverse(key.Primes)
	reversed := keys.Pair{Cert: pair.Cert, Key: &key}
	if !bytes.Equal(ringOf(t, pair).Derive(0, "p"), ringOf(t, reversed).Derive(0, "p")) {
		t.Error("one key gives two secrets")
	}
}

func TestParse(t *testing.T) {
	file, err := testidp.SPKey().PEM()
	testenv.Must(t, err)
	other := testidp.OtherSPKey().CertPEM()
	pair, err := keys.Parse(append(slices.Clone(other), file...), file)
	testenv.Must(t, err)
	testenv.Equal(t, "the certificate is the key's", pair.Cert.Equal(testidp.SPKey().Cert), true)

	_, err = keys.Parse(other, file)
	testenv.ErrorHas(t, err, "not for this key")
	_, err = keys.Parse(testidp.WeakKey().CertPEM(), testidp.WeakKey().KeyPEM())
	testenv.ErrorHas(t, err, "1024 bits")
}

// storage calls locked, if it is set, when it grants the lock.
type storage struct {
	data   []byte
	locked func()
}

func (s *storage) Load(context.Context, string) ([]byte, error) {
	if s.data == nil {
		return nil, fs.ErrNotExist
	}
	return s.data, nil
}

func (s *storage) Store(_ context.Context, _ string, value []byte) error {
	s.data = value
	return nil
}

func (s *storage) Lock(context.Context, string) error {
	if s.locked != nil {
		s.locked()
	}
	return nil
}

func (*storage) Unlock(context.Context, string) error { return nil }

func TestPairIsGeneratedOnceAndNeverReplaced(t *testing.T) {
	ours := new(storage)
	first, err := keys.OrGenerated(t.Context(), nil, ours, time.Now())
	testenv.Must(t, err)

	overtaken := new(storage)
	overtaken.locked = func() { overtaken.data = ours.data }
	for name, s := range map[string]*storage{
		"after a restart":                    ours,
		"on a node that waited for the lock": overtaken,
	} {
		again, err := keys.OrGenerated(t.Context(), nil, s, time.Now())
		testenv.Must(t, err)
		testenv.Equal(t, "the same key "+name, again[0].Key.Equal(first[0].Key), true)
	}

	ours.data = []byte("damaged")
	_, err = keys.OrGenerated(t.Context(), nil, ours, time.Now())
	testenv.ErrorHas(t, err, "restore it from a backup")
	testenv.Equal(t, "the storage", string(ours.data), "damaged")
}
