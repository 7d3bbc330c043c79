package idp

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"go.uber.org/zap"
)

const (
	defaultInterval = time.Hour
	minInterval     = 30 * time.Second
	maxInterval     = 24 * time.Hour
	firstRetry      = 5 * time.Second
	maxRetry        = 5 * time.Minute
	filePoll        = 2 * time.Second
)

// Run keeps the metadata current until ctx ends. Only Run writes to the Cache.
func (s *Source) Run(ctx context.Context) {
	if s.isFixed() {
		<-ctx.Done()
		return
	}
	s.mu.Lock()
	s.life = ctx
	s.begin()
	s.mu.Unlock()
	defer s.stop(ctx)

	var due <-chan time.Time // nil while Run's own attempt is under way
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.settled:
			s.backup.save(ctx)
			due = s.after(s.delay())
		case <-due:
			if s.IsFile() && !s.fileIsDue() {
				due = s.after(s.delay())
				continue
			}
			due = nil
			s.mu.Lock()
			s.begin()
			s.mu.Unlock()
		}
	}
}

// stop saves what arrived at the last moment.
func (s *Source) stop(ctx context.Context) {
	s.mu.Lock()
	s.life = context.Background()
	s.mu.Unlock()
	s.backup.save(ctx)
}

// fileIsDue also rereads an unchanged file now and then, which brings its problems up to date.
func (s *Source) fileIsDue() bool {
	s.mu.Lock()
	known, last := s.file, s.lastAttempt
	s.mu.Unlock()
	return s.hasPassed(defaultInterval, last) || fileChanged(s.config.Location, known)
}

// delay is the time until the next look.
func (s *Source) delay() time.Duration {
	now := s.config.Now()
	if s.IsFile() { // all files share one beat, so the process wakes once for them
		return filePoll - now.Sub(now.Truncate(filePoll))
	}
	s.mu.Lock()
	d := interval(s.Status().Metadata, s.failures, now)
	s.mu.Unlock()
	return d - rand.N(d/5)
}

// interval is the time between fetches, before jitter.
func interval(m *Metadata, failures int, now time.Time) time.Duration {
	if failures > 0 || m == nil {
		return min(firstRetry<<min(max(failures-1, 0), 10), maxRetry)
	}
	d := cmp.Or(m.CacheDuration, defaultInterval)
	if !m.ValidUntil.IsZero() {
		d = min(d, m.ValidUntil.Sub(now)/2)
	}
	return min(max(d, minInterval), maxInterval)
}

// report logs what an attempt changed, and each problem when it first appears.
func (s *Source) report(before Status) {
	status := s.Status()
	m, log, location := status.Metadata, s.config.Logger, zap.String("location", s.name)
	problems := status.Problems(s.config.Now())
	current := problems
	if status.Err != nil {
		current = append(slices.Clone(problems), status.Err.Error())
	}
	s.mu.Lock()
	known := s.reported
	s.reported = current
	s.mu.Unlock()

	switch {
	case status.Err == nil:
		if before.Err != nil || before.Metadata == nil || !m.sameButForDates(before.Metadata) {
			log.Info("IdP metadata loaded", location, zap.String("idp_entity_id", m.EntityID), zap.Int("signing_certificates", len(m.Certificates)))
		}
	case slices.Contains(known, status.Err.Error()) && (m != nil || before.Metadata == nil):
	case m == nil:
		log.Error("IdP metadata is unavailable, so nobody can sign in with this connection", location, zap.Error(status.Err))
	default:
		log.Warn("IdP metadata was not updated; the last good copy stays in use", location, zap.Error(status.Err))
	}
	for _, problem := range problems {
		if !slices.Contains(known, problem) {
			log.Warn("IdP metadata needs attention", location, zap.String("problem", problem))
		}
	}
}

// sameButForDates ignores validUntil, which many IdPs move on at every request.
func (m *Metadata) sameButForDates(other *Metadata) bool {
	moved := *other
	moved.ValidUntil, moved.edition = m.ValidUntil, m.edition
	return m.equal(&moved)
}
