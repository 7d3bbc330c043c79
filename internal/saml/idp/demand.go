package idp

import (
	"cmp"
	"context"
	"errors"
	"time"
)

// Visitors can cause attempts, so these bound what they cost the IdP and how long they wait.
const (
	getInterval     = 2 * time.Second
	refreshInterval = 30 * time.Second
	maxWait         = 3 * time.Second
)

var errNotYet = errors.New("it has not arrived yet; if this lasts, check that this machine can reach the server")

// Get returns the last good metadata, without a lock. While there is none, it
// waits briefly for an attempt, and starts one unless the last has just failed.
func (s *Source) Get(ctx context.Context) (*Metadata, error) {
	if m := s.Status().Metadata; m != nil {
		return m, nil
	}
	if s.isFixed() {
		return nil, errors.New("no IdP has been described")
	}
	s.mu.Lock()
	if s.Status().Metadata == nil && s.config.hasPassed(getInterval, s.lastAttempt) {
		s.beginAttempt()
	}
	attempt := s.attempt
	loaded := s.loaded
	if s.Status().Metadata != nil {
		attempt = nil
	}
	s.mu.Unlock()
	s.await(ctx, attempt, loaded)

	status := s.Status()
	if status.Metadata != nil {
		return status.Metadata, nil
	}
	return nil, cmp.Or(status.Err, s.located(errNotYet))
}

// Refresh reads the metadata again because a signing key was unknown, and
// reports whether it changed during the call. Concurrent callers share one
// attempt, and a call soon after the last one does nothing.
func (s *Source) Refresh(ctx context.Context) bool {
	if s.isFixed() {
		return false
	}
	before := s.Status().Metadata
	s.mu.Lock()
	if s.attempt == nil && s.config.hasPassed(refreshInterval, s.lastRefresh) {
		s.lastRefresh = s.config.Now()
		s.beginAttempt()
	}
	attempt := s.attempt
	s.mu.Unlock()
	s.await(ctx, attempt, nil)
	return s.Status().Metadata != before
}

// hasPassed reports whether since is at least interval ago, or zero.
func (s *SourceConfig) hasPassed(interval time.Duration, since time.Time) bool {
	return since.IsZero() || s.Now().Sub(since) >= interval
}

// await waits a bounded time for attempt, if there is one, or until enough is closed.
func (s *Source) await(ctx context.Context, attempt, enough <-chan struct{}) {
	if attempt == nil {
		return
	}
	select {
	case <-attempt:
	case <-enough:
	case <-ctx.Done():
	case <-s.after(maxWait):
	}
}

// beginAttempt starts to read the metadata in the background, unless that is under way.
// The attempt outlives the visitor who caused it. It needs s.mu.
func (s *Source) beginAttempt() {
	if s.attempt != nil {
		return
	}
	s.attempt = make(chan struct{})
	// A missing file is tried at every poll, which is too often to ask the cache.
	restore := s.failures == 0 || !s.IsFile()
	go s.runAttempt(s.background, restore)
}

// runAttempt loads the metadata and logs the outcome. With restore, it first tries the saved copy.
func (s *Source) runAttempt(ctx context.Context, restore bool) {
	if restore {
		s.Restore(ctx)
	}
	before := s.Status()
	if s.Load(ctx) == nil || ctx.Err() == nil {
		s.report(before)
	}

	s.mu.Lock()
	close(s.attempt)
	s.attempt = nil
	afterAttempt := s.afterAttempt
	s.mu.Unlock()
	if afterAttempt != nil {
		afterAttempt(ctx, s)
	}
}
