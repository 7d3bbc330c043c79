package idp

import (
	"bytes"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestScheduledRefresh(t *testing.T) {
	idp := serve(t, with(`cacheDuration="PT10M"`, idpXML(testID, oldKey)))
	cache := &memoryCache{}
	h := newHarness(t, SourceConfig{Location: idp.URL, Cache: cache}).run()
	first := h.Status()
	wantKeys(t, first.Metadata, oldKey)
	h.wantDelay(10 * time.Minute)

	h.tick()
	wantCount(t, "304s", &idp.notModified, 1)
	if now := h.Status(); now.Metadata != first.Metadata || !now.LoadedAt.After(first.LoadedAt) {
		t.Errorf("a 304 turned %+v into %+v", first, now)
	}
	idp.set(*idp.doc.Load() + "<!-- generated again -->")
	h.tick()
	wantCount(t, "writes", &cache.stores, 1)

	idp.set(idpXML(testID, oldKey, newKey))
	h.tick()
	wantKeys(t, must(h.Get(t.Context())), oldKey, newKey)
	wantCount(t, "writes", &cache.stores, 2)
	h.wantDelay(defaultInterval)
}

func TestRefreshIsSharedAndLimited(t *testing.T) {
	idp := serve(t, idpXML(testID, oldKey))
	h := newHarness(t, SourceConfig{Location: idp.URL}).run()
	idp.set(idpXML(testID, newKey))

	idp.gate.Lock()
	var callers sync.WaitGroup
	for range 20 {
		callers.Go(func() {
			if !h.Refresh(t.Context()) {
				t.Error("a caller missed the change")
			}
		})
		<-h.waiting
	}
	idp.gate.Unlock()
	callers.Wait()
	wantKeys(t, h.Status().Metadata, newKey)
	wantCount(t, "requests", &idp.requests, 2)

	idp.set(idpXML(testID, oldKey))
	h.advance(refreshInterval - time.Second)
	if h.Refresh(t.Context()) {
		t.Error("a second refresh was not limited")
	}
	h.advance(time.Second)
	if !h.Refresh(t.Context()) {
		t.Error("the limit did not end")
	}
	h.advance(refreshInterval)
	if h.Refresh(t.Context()) {
		t.Error("unchanged metadata counted as a change")
	}
	wantCount(t, "requests", &idp.requests, 4)
}

func TestBadDocumentNeverReplacesAGoodOne(t *testing.T) {
	idp := serve(t, idpXML(testID, oldKey))
	cache := &memoryCache{}
	h := newHarness(t, SourceConfig{Location: idp.URL, Cache: cache}).run()
	retry := firstRetry
	for _, c := range []struct{ doc, want string }{
		{doc: "", want: "HTTP 503"},
		{doc: "<html>", want: "HTML page"},
		{doc: with(`validUntil="2029-01-01T00:00:00Z"`, idpXML(testID, newKey)), want: "validUntil"},
	} {
		idp.set(c.doc)
		for range 3 {
			h.tick()
			h.wantDelay(retry)
			retry = min(2*retry, maxRetry)
			wantKeys(t, must(h.Get(t.Context())), oldKey)
			testenv.ErrorHas(t, h.Status().Err, c.want)
		}
		wantTexts(t, h.warnings(), c.want)
	}
	wantCount(t, "writes", &cache.stores, 1)
	idp.set(idpXML(testID, oldKey))
	h.tick()
	h.wantDelay(defaultInterval)
	if err := h.Status().Err; err != nil {
		t.Errorf("the error %v outlived its cause", err)
	}
}

func TestLastGoodCopySurvivesARestart(t *testing.T) {
	idp := serve(t, sign(with(`validUntil="2030-06-01T00:00:00Z"`, idpXML(testID, newKey)), oldKey, nil))
	cache := &memoryCache{}
	config := SourceConfig{Location: idp.URL, Options: signedBy(oldKey), Cache: cache}
	key := newHarness(t, config).run().backup.key()

	loadedFirst := newHarness(t, config)
	if err := loadedFirst.Load(t.Context()); err != nil {
		t.Fatal(err)
	}
	loadedFirst.run()
	wantCount(t, "writes", &cache.stores, 1)

	idp.set("")
	wantKeys(t, newHarness(t, config).run().Status().Metadata, newKey)
	wantKeys(t, must(newHarness(t, config).Get(t.Context())), newKey)

	for name, change := range map[string]func(*SourceConfig){
		"location":  func(c *SourceConfig) { c.Location += "/other" },
		"entity ID": func(c *SourceConfig) { c.Options.EntityID = testID },
		"signers":   func(c *SourceConfig) { c.Options = signedBy(oldKey, newKey) },
	} {
		changed := config
		change(&changed)
		if newHarness(t, changed).Restore(t.Context()) {
			t.Errorf("the copy outlived a change of %s", name)
		}
	}

	late := newHarness(t, config)
	late.advance(365 * 24 * time.Hour)
	if late.Restore(t.Context()) {
		t.Error("a copy past its validUntil was restored")
	}
	stored := must(cache.Load(t.Context(), key))
	for _, c := range []struct{ old, new, want string }{
		{old: "/sso", new: "/other", want: "does not verify"},
		{old: "metadata 1", new: "metadata 2", want: "format"},
	} {
		cache.values.Store(key, bytes.Replace(stored, []byte(c.old), []byte(c.new), 1))
		h := newHarness(t, config)
		if h.Restore(t.Context()) {
			t.Errorf("a copy with %q was restored", c.new)
		}
		wantTexts(t, h.warnings(), c.want)
	}
}

func TestHungURLsDelayNobodyElse(t *testing.T) {
	idp := serve(t, idpXML(testID, oldKey))
	arrived := make(chan struct{})
	publish := idp.Config.Handler
	shared := serveFunc(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/hung" {
			publish.ServeHTTP(w, r)
			return
		}
		arrived <- struct{}{}
		<-r.Context().Done()
	})
	for range 50 {
		h := newHarness(t, SourceConfig{Location: shared + "/hung"})
		close(h.giveUp)
		h.start()
		<-arrived
		_, err := h.Get(t.Context())
		testenv.ErrorHas(t, err, "not arrived yet")
		if h.Refresh(t.Context()) {
			t.Error("a hung refresh reported a change")
		}
	}
	wantKeys(t, newHarness(t, SourceConfig{Location: shared}).run().Status().Metadata, oldKey)
}

func TestGetNoticesThatTheIdPIsBack(t *testing.T) {
	idp := serve(t, "")
	h := newHarness(t, SourceConfig{Location: idp.URL}).run()
	wantTexts(t, h.warnings(), "nobody can sign in")
	idp.set(idpXML(testID, oldKey))
	_, err := h.Get(t.Context())
	testenv.ErrorHas(t, err, "HTTP 503")
	wantCount(t, "requests", &idp.requests, 1)
	h.advance(getInterval)
	wantKeys(t, must(h.Get(t.Context())), oldKey)
	h.idle()
	h.wantDelay(defaultInterval)
}

func TestFileIsWatchedAndCached(t *testing.T) {
	path := filepath.Join(t.TempDir(), "idp.xml")
	cache := &memoryCache{}
	write := func(doc string, age time.Duration) {
		then := time.Now().Add(-age)
		if err := errors.Join(os.WriteFile(path, []byte(doc), 0o600), os.Chtimes(path, then, then)); err != nil {
			t.Fatal(err)
		}
	}
	config := SourceConfig{Location: path, Cache: cache}
	h := newHarness(t, config)
	testenv.ErrorHas(t, h.Load(t.Context()), "check the path")
	write(with(`validUntil="2029-01-01T00:00:00Z"`, idpXML(testID, oldKey)), time.Hour)
	if err := h.Load(t.Context()); err != nil || !h.IsFile() {
		t.Fatalf("got %v, IsFile %v", err, h.IsFile())
	}
	wantCount(t, "reads of the cache", &cache.loads, 0)

	loadedAt := h.run().Status().LoadedAt
	wantCount(t, "writes", &cache.stores, 1)
	h.wantDelay(filePoll)
	h.tick()
	if h.Status().LoadedAt != loadedAt {
		t.Error("an unchanged file was read again")
	}
	wantTexts(t, h.warnings(), "validUntil")

	write(idpXML(testID, newKey), 0)
	h.tick()
	wantKeys(t, h.Status().Metadata, newKey)
	write("<Entity", 0)
	h.tick()
	h.tick()
	wantKeys(t, h.Status().Metadata, newKey)
	wantTexts(t, h.warnings(), "cut off")
	wantKeys(t, newHarness(t, config).run().Status().Metadata, newKey)

	testenv.ErrorHas(t, newHarness(t, SourceConfig{Location: t.TempDir()}).Load(t.Context()), "not a regular file")
}

func TestFailedSaveIsTriedAgain(t *testing.T) {
	cache := &memoryCache{}
	cache.broken.Store(true)
	h := newHarness(t, SourceConfig{Location: serve(t, idpXML(testID, oldKey)).URL, Cache: cache}).run()
	h.tick()
	wantTexts(t, h.warnings(), "could not be saved")
	cache.broken.Store(false)
	h.tick()
	wantCount(t, "writes", &cache.stores, 1)
}

func TestInterval(t *testing.T) {
	for want, m := range map[time.Duration]*Metadata{
		minInterval:      {CacheDuration: time.Second},
		maxInterval:      {CacheDuration: 1000 * time.Hour},
		10 * time.Minute: {ValidUntil: epoch.Add(20 * time.Minute)},
	} {
		if got := interval(m, 0, epoch); got != want {
			t.Errorf("%+v: got %v, want %v", m, got, want)
		}
	}
	if got := interval(nil, 1000, epoch); got != maxRetry {
		t.Errorf("after many failures: got %v", got)
	}
}

func TestFixed(t *testing.T) {
	m := mustParse(t, idpXML(testID, oldKey), Options{})
	s := Fixed(m)
	ctx := t.Context()
	if must(s.Get(ctx)) != m || s.Load(ctx) != nil || s.Refresh(ctx) || s.Restore(ctx) || s.IsFile() {
		t.Errorf("got %+v", s.Status())
	}
}

func TestInheritedMetadataIsUsedOnlyForTheSameDocumentAndOptions(t *testing.T) {
	publisher := serve(t, sign(idpXML(testID, newKey), oldKey, nil))
	config := SourceConfig{Location: publisher.URL, Options: signedBy(oldKey)}
	previous := newHarness(t, config)
	parsed := must(previous.load())
	heir := func(config SourceConfig) *harness {
		h := newHarness(t, config)
		h.Inherit(previous.Source)
		return h
	}

	same := heir(config)
	testenv.Equal(t, "metadata before the first read", same.Status().Metadata, nil)
	testenv.Equal(t, "metadata of the same document", must(same.load()), parsed)

	otherSigner := config
	otherSigner.Options = signedBy(newKey)
	testenv.ErrorHas(t, heir(otherSigner).Load(t.Context()), "does not verify")

	publisher.set(sign(idpXML(testID, oldKey), oldKey, nil))
	wantKeys(t, must(heir(config).load()), oldKey)
}
