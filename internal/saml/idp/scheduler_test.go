package idp

import (
	"context"
	"fmt"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestFilesShareOnePoll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		scheduler := NewScheduler(time.Now)
		timers := 0
		afterFunc := scheduler.afterFunc
		scheduler.afterFunc = func(delay time.Duration, f func()) func() bool {
			timers++ // under scheduler.mu
			return afterFunc(delay, f)
		}
		dir := t.TempDir()
		var sources []*Source
		for i := range 50 {
			path := testenv.WriteFile(t, filepath.Join(dir, fmt.Sprint(i)), []byte(idpXML(testID, oldKey)))
			source := must(NewSource(SourceConfig{Location: path}))
			scheduler.Add(source)
			sources = append(sources, source)
		}
		go scheduler.Run(t.Context())
		synctest.Wait()
		testenv.Equal(t, "timers", timers, 1)

		removed := sources[0]
		scheduler.Remove(removed)
		for _, source := range sources {
			testenv.WriteFile(t, source.config.Location, []byte(idpXML(testID, newKey, oldKey)))
		}
		time.Sleep(filePoll) // on the bubble's clock
		synctest.Wait()
		wantKeys(t, removed.Status().Metadata, oldKey)
		for _, source := range sources[1:] {
			wantKeys(t, source.Status().Metadata, newKey, oldKey)
		}
	})
}

func TestSourceIsFetchedFromAddUntilRemove(t *testing.T) {
	h := newHarness(t, SourceConfig{Location: serve(t, idpXML(testID, oldKey)).URL}).run()
	publisher := serve(t, idpXML(testID, newKey))
	added := must(NewSource(SourceConfig{Location: publisher.URL}))
	h.scheduler.Add(added)
	h.idle()
	wantKeys(t, added.Status().Metadata, newKey)
	h.tick()
	wantCount(t, "requests", &publisher.requests, 2)

	h.scheduler.Remove(added)
	h.pending.fire()
	added.mu.Lock()
	attempt := added.attempt
	added.mu.Unlock()
	testenv.Equal(t, "an attempt is under way", attempt != nil, false)
	wantCount(t, "requests", &publisher.requests, 2)
}

func TestLastDocumentIsSavedWhenTheSchedulerStops(t *testing.T) {
	cache := &memoryCache{}
	cache.broken.Store(true)
	h := newHarness(t, SourceConfig{Location: serve(t, idpXML(testID, oldKey)).URL, Cache: cache})
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		h.scheduler.Run(ctx)
	}()
	h.idle()
	wantCount(t, "writes", &cache.stores, 0)

	cache.broken.Store(false)
	stop()
	<-stopped
	wantCount(t, "writes", &cache.stores, 1)
}
