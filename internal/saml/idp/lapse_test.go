package idp

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const day = 24 * time.Hour

func until(d time.Duration) string { return `validUntil="` + epoch.Add(d).Format(time.RFC3339) + `"` }

// load reads once, as the scheduler would, and returns what Get then gives.
func (h *harness) load() (*Metadata, error) {
	_ = h.Load(h.t.Context()) // Get tells of it
	h.backup.save(h.t.Context())
	return h.Get(h.t.Context())
}

func (h *harness) problems() []string { return h.Status().Problems(h.config.Now()) }

func TestFetchedMetadataExpires(t *testing.T) {
	publisher := serve(t, with(until(10*day), idpXML(testID, newKey)))
	h := newHarness(t, SourceConfig{Location: publisher.URL})
	wantKeys(t, must(h.load()), newKey)
	wantTexts(t, h.problems())

	publisher.set("")
	h.advance(4 * day)
	wantKeys(t, must(h.load()), newKey)
	wantTexts(t, h.problems(), "expires at 2030-01-11")

	h.advance(6 * day)
	if status := h.Status(); status.Metadata != nil || !status.Expires.Equal(epoch.Add(10*day)) {
		t.Errorf("got %+v", status)
	}
	_, err := h.load()
	testenv.ErrorHas(t, err, "expired at 2030-01-11")
	testenv.ErrorHas(t, err, "503")

	// A term that has just been renewed is no news, however short.
	publisher.set(with(until(12*day), idpXML(testID, newKey)))
	wantKeys(t, must(h.load()), newKey)
	wantTexts(t, h.problems())
	h.advance(day)
	wantTexts(t, h.problems(), "expires at 2030-01-13")
}

func TestAggregateWithdrawsTheIdP(t *testing.T) {
	ours := idpXML(testID, newKey)
	other := idpXML("urn:other", newKey)
	listed := sign(aggregateXML(until(20*day), ours, other), oldKey, nil)
	publisher := serve(t, listed)
	config := SourceConfig{Location: publisher.URL, Options: signedBy(oldKey), Cache: new(memoryCache)}
	config.Options.EntityID = testID
	h := newHarness(t, config)
	wantKeys(t, must(h.load()), newKey)

	for name, doc := range map[string]string{
		"an outage":         "",
		"an older edition":  sign(aggregateXML(until(19*day), other), oldKey, nil),
		"another's edition": sign(aggregateXML(until(21*day), other), newKey, nil),
		"another entity":    sign(other, oldKey, nil),
	} {
		publisher.set(doc)
		if _, err := h.load(); err != nil || h.Status().Err == nil {
			t.Errorf("after %s: got %v, and %v from the attempt", name, err, h.Status().Err)
		}
	}

	publisher.set(sign(aggregateXML(until(21*day), other), oldKey, nil))
	for range 2 {
		_, err := h.load()
		testenv.ErrorHas(t, err, "has no IdP with the entity ID")
	}
	wantCount(t, "answers without a body", &publisher.notModified, 1)

	restarted := newHarness(t, config)
	if restarted.Restore(t.Context()) || !restarted.Status().Withdrawn() {
		t.Error("a restart brought the IdP back")
	}
	for _, each := range []*harness{h, restarted} {
		for _, doc := range []string{"", listed} {
			publisher.set(doc)
			if m, _ := each.load(); m != nil {
				t.Error("an outage or an older edition brought the IdP back")
			}
		}
		publisher.set(sign(aggregateXML(until(22*day), ours), oldKey, nil))
		wantKeys(t, must(each.load()), newKey)
	}
}

func TestFileWithdrawsTheIdPButDoesNotExpire(t *testing.T) {
	path := filepath.Join(t.TempDir(), "all.xml")
	h := newHarness(t, SourceConfig{Location: path, Options: Options{EntityID: testID}})
	list := func(id string) {
		if err := os.WriteFile(path, []byte(aggregateXML(until(-day), idpXML(id, newKey))), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	list(testID)
	wantKeys(t, must(h.load()), newKey)
	list("urn:other")
	_, err := h.load()
	testenv.ErrorHas(t, err, "has no IdP with the entity ID")
}
