//go:build linux || darwin

package boltstore

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// withRoom runs fn while no file can be written past size, which is how a full disk looks to bbolt.
func withRoom(t *testing.T, size uint64, fn func()) {
	var old syscall.Rlimit
	testenv.Must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &old))
	testenv.Must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: size, Max: old.Max}))
	defer func() { testenv.Must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &old)) }()
	fn()
}

// child returns a command that runs the calling test again, with the path of a store in childEnv.
func child(t *testing.T, path string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=1m")
	cmd.Env = append(os.Environ(), childEnv+"="+path)
	return cmd
}

const childEnv = "BOLTSTORE_TEST_CHILD"

func TestFullDisk(t *testing.T) {
	// The limit holds for a whole process, whose other files must stay writable.
	path := os.Getenv(childEnv)
	if path == "" {
		if out, err := child(t, tempPath(t)).CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}

	for _, pages := range []int{1, 4} {
		withRoom(t, uint64(pages*os.Getpagesize()), func() {
			_, err := Open(path, Options{})
			wantError(t, err, path, "has room")
		})
	}
	s := mustOpen(t, path, Options{})
	storetest.Write(t, s, store.Put("old", []byte("v"), forever))

	// The first fails while writing pages, the second while growing the file.
	for _, size := range []int{growthStep / 2, 4 * growthStep} {
		key := fmt.Sprint(size)
		value := string(noise(0, size))
		withRoom(t, growthStep/4, func() {
			wantError(t, s.Write(t.Context(), store.Create(key, []byte(value), forever)), path, "has room")
			storetest.WantValue(t, s, "old", "v")
			storetest.WantAbsent(t, s, key)
		})
		storetest.Write(t, s, store.Create(key, []byte(value), forever))
		testenv.Must(t, s.Close())
		s = mustOpen(t, path, Options{})
		storetest.WantValue(t, s, key, value)
	}
}

func TestKilledWhileWriting(t *testing.T) {
	if path := os.Getenv(childEnv); path != "" {
		s := mustOpen(t, path, Options{})
		for i := 0; ; i++ {
			key := fmt.Sprint(os.Getpid(), "-", i)
			storetest.Write(t, s, store.Create(key, []byte("v"), forever), store.Put(key+"-ended", nil, forever))
			storetest.Write(t, s, store.Take(key+"-ended"))
			fmt.Println(key)
		}
	}

	path := tempPath(t)
	var acknowledged []string
	for range 5 {
		cmd := child(t, path)
		out, err := cmd.StdoutPipe()
		testenv.Must(t, err)
		testenv.Must(t, cmd.Start())
		lines := bufio.NewScanner(out)
		for n := 1; lines.Scan(); n++ {
			acknowledged = append(acknowledged, lines.Text())
			if n == 20 {
				testenv.Must(t, cmd.Process.Kill())
			}
		}
		wantError(t, cmd.Wait(), "killed")
	}
	s := mustOpen(t, path, Options{})
	for _, key := range acknowledged {
		storetest.WantValue(t, s, key, "v")
		storetest.WantAbsent(t, s, key+"-ended")
	}
}
