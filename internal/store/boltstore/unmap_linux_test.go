package boltstore

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func residentKiB(t *testing.T, path string) int {
	maps, err := os.ReadFile("/proc/self/smaps")
	testenv.Must(t, err)
	found := regexp.MustCompile(regexp.QuoteMeta(path) + `\n(?s:.*?)Rss:\s*(\d+)`).FindSubmatch(maps)
	if found == nil {
		t.Fatal("the file is not mapped")
	}
	kiB, err := strconv.Atoi(string(found[1]))
	testenv.Must(t, err)
	return kiB
}

func TestReadPagesDoNotStayResident(t *testing.T) {
	const keys, fileKiB = 2000, 8000
	value := string(noise(0, fileKiB<<10/keys))
	var ops []store.Op
	for i := range keys {
		ops = append(ops, store.Put(fmt.Sprint(i), []byte(value), forever))
	}
	path := tempPath(t)
	readAll := func(sweepEvery time.Duration) *Store {
		s, err := open(path, Options{}, sweepEvery)
		testenv.Must(t, err)
		storetest.Write(t, s, ops...)
		for _, op := range ops {
			storetest.WantValue(t, s, op.Key, value)
		}
		return s
	}

	unswept := readAll(time.Hour)
	if got := residentKiB(t, path); got < fileKiB {
		t.Errorf("only %d KiB are resident before a sweep", got)
	}
	busy := sweeper{commit: -busyCommits}
	testenv.Must(t, unswept.file.view(busy.endRound))
	if got := residentKiB(t, path); got < fileKiB {
		t.Errorf("only %d KiB are resident while the store is busy", got)
	}
	testenv.Must(t, unswept.file.view(busy.endRound))
	if got := residentKiB(t, path); got > fileKiB/8 {
		t.Errorf("%d KiB are resident once the store is idle", got)
	}
	testenv.Must(t, unswept.Close())

	swept := readAll(time.Millisecond)
	defer swept.Close()
	testenv.Eventually(t, "the pages are let go", func() bool { return residentKiB(t, path) < fileKiB/8 })
}
