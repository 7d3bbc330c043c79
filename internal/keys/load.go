package keys

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
)

// StorageKey is where the generated pair is kept: one PEM file with the certificate and the key.
const StorageKey = "saml/v1/key_pair.pem"

// Storage is the part of Caddy's storage that keys need.
type Storage interface {
	Load(ctx context.Context, key string) ([]byte, error)
	Store(ctx context.Context, key string, value []byte) error
	Lock(ctx context.Context, name string) error
	Unlock(ctx context.Context, name string) error
}

// Parse reads a pair, and refuses a key under 2048 bits. The certificate and the key may come from the same file.
func Parse(certData, keyData []byte) (Pair, error) {
	certs, err := textfile.Certificates(certData)
	if err != nil {
		return Pair{}, fmt.Errorf("certificate: %w", err)
	}
	key, err := textfile.RSAKey(keyData)
	if err != nil {
		return Pair{}, fmt.Errorf("key: %w", err)
	}
	if bits := key.N.BitLen(); bits < 2048 {
		return Pair{}, fmt.Errorf("the key has %d bits; use one of 2048 or more", bits)
	}
	for _, cert := range certs {
		if key.PublicKey.Equal(cert.PublicKey) {
			return Pair{Cert: cert, Key: key}, nil
		}
	}
	return Pair{}, errors.New("the certificate is not for this key; give the two files that were made together")
}

// PEM returns the certificate and the key as one file.
func (p Pair) PEM() ([]byte, error) {
	key, err := x509.MarshalPKCS8PrivateKey(p.Key)
	if err != nil {
		return nil, err
	}
	return append(p.CertPEM(), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...), nil
}

// CertPEM returns the certificate.
func (p Pair) CertPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: p.Cert.Raw})
}

// Load reads the generated pair. The error matches fs.ErrNotExist if there is none yet.
func Load(ctx context.Context, storage Storage) (Pair, error) {
	data, err := storage.Load(ctx, StorageKey)
	if err != nil {
		return Pair{}, fmt.Errorf("reading %s from Caddy's storage: %w", StorageKey, err)
	}
	pair, err := Parse(data, data)
	if err != nil {
		return Pair{}, fmt.Errorf("%s in Caddy's storage is damaged; restore it from a backup, "+
			"or remove it to get a new key that IdPs must be told of: %w", StorageKey, err)
	}
	return pair, nil
}

// OrGenerated returns pairs or, if there are none, the one that is kept in storage.
// If storage has none either, it makes one and writes it there. It never replaces one.
func OrGenerated(ctx context.Context, pairs []Pair, storage Storage, now time.Time) ([]Pair, error) {
	if len(pairs) > 0 {
		return pairs, nil
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	pair, err := Load(ctx, storage)
	if errors.Is(err, fs.ErrNotExist) {
		pair, err = generateOnce(ctx, storage, now)
	}
	if err != nil {
		return nil, err
	}
	return []Pair{pair}, nil
}

// generateOnce makes a pair and stores it. Of nodes that start together, one does that, and the others load its pair.
func generateOnce(ctx context.Context, storage Storage, now time.Time) (pair Pair, err error) {
	const lock = "saml_key_pair"
	if err := storage.Lock(ctx, lock); err != nil {
		return Pair{}, fmt.Errorf("locking Caddy's storage to make a key: %w", err)
	}
	defer func() { err = errors.Join(err, storage.Unlock(ctx, lock)) }()

	pair, err = Load(ctx, storage)
	if !errors.Is(err, fs.ErrNotExist) {
		return pair, err
	}
	pair, err = Generate("caddy-saml", now)
	if err != nil {
		return Pair{}, err
	}
	data, err := pair.PEM()
	if err != nil {
		return Pair{}, err
	}
	if err := storage.Store(ctx, StorageKey, data); err != nil {
		return Pair{}, fmt.Errorf("writing %s to Caddy's storage: %w", StorageKey, err)
	}
	return pair, nil
}

// FolderOf returns the folder of a storage that is in the file system, and "" for any other.
func FolderOf(storage Storage) string {
	if files, ok := storage.(interface{ Filename(key string) string }); ok {
		return filepath.Clean(files.Filename(""))
	}
	return ""
}
