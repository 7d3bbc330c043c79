package boltstore

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// noise does not compress, so the file holds it as it is.
func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func TestBackupHasNothingThatWasDeleted(t *testing.T) {
	dir := t.TempDir()
	secret := noise(1, 70_000)
	large := noise(2, copyBatch/2)
	s, err := Open(filepath.Join(dir, "sessions.db"), Options{})
	testenv.Must(t, err)
	defer s.Close()
	for i := range 5 {
		storetest.Write(t, s, store.Put(fmt.Sprint("kept", i), large, time.Now().Add(time.Hour)))
	}
	storetest.Write(t, s, store.Put("z", secret, time.Time{}))
	storetest.Write(t, s, store.Delete("z"))
	file, err := os.ReadFile(filepath.Join(dir, "sessions.db"))
	testenv.Must(t, err)
	var backup bytes.Buffer
	testenv.Must(t, s.Backup(&backup))
	inFile := bytes.Contains(file, secret[:70])
	inBackup := bytes.Contains(backup.Bytes(), secret[:70])
	if !inFile || inBackup {
		t.Errorf("what was deleted is in the file: %t, and in the back-up: %t; want it only in the file", inFile, inBackup)
	}
	restored, err := Open(testenv.WriteFile(t, filepath.Join(dir, "restored.db"), backup.Bytes()), Options{})
	testenv.Must(t, err)
	defer restored.Close()
	for i := range 5 {
		storetest.WantValue(t, restored, fmt.Sprint("kept", i), string(large))
	}
}
