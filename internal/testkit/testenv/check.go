package testenv

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Patience bounds a wait. It is there to end a test that hangs, so it is far more than a busy machine needs.
const Patience = 90 * time.Second

// Eventually returns once done holds. It asks less often as it waits, so as not to slow down what it waits for.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for began := time.Now(); !done(); {
		waited := time.Since(began)
		if waited > Patience {
			t.Fatalf("gave up waiting for: %s", what)
		}
		time.Sleep(min(time.Millisecond+waited/4, 200*time.Millisecond))
	}
}

// ReadFile returns the text of a file, which must exist.
func ReadFile(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	Must(t, err)
	return string(data)
}

// WriteFile makes the folders that it needs, and returns path.
func WriteFile(t testing.TB, path string, data []byte) string {
	t.Helper()
	Must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	Must(t, os.WriteFile(path, data, 0o600))
	return path
}

// Equal fails the test, which goes on, unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %#v, want %#v", what, got, want)
	}
}

// ErrorHas fails the test, which goes on, unless the text of err holds part.
func ErrorHas(t testing.TB, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got the error %v, want one with %q", err, part)
	}
}
