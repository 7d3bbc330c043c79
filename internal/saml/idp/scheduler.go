package idp

import (
	"cmp"
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	defaultInterval = time.Hour
	minInterval     = 30 * time.Second
	maxInterval     = 24 * time.Hour
	firstRetry      = 5 * time.Second
	maxRetry        = 5 * time.Minute
	filePoll        = 2 * time.Second
)

// Scheduler keeps the metadata of any number of sources current, and is the only writer to their Cache.
// A source has a goroutine only while it is being read.
// In between, a URL waits for its timer, and all files for one poll.
type Scheduler struct {
	now func() time.Time
	// afterFunc is time.AfterFunc. It returns the timer's Stop.
	afterFunc func(time.Duration, func()) (stop func() bool)

	// mu guards the rest. It is taken before a Source's, and is never held during I/O.
	mu sync.Mutex
	// ctx is that of Run, or nil outside Run.
	ctx context.Context
	// sources has each source, with the Stop of its timer if it has had one.
	sources map[*Source]func() bool
	// idleFiles are those that the next poll looks at.
	idleFiles map[*Source]bool
	// stopPoll is nil unless a poll is due or under way.
	stopPoll func() bool
}

// NewScheduler returns a Scheduler that reads nothing until Run.
func NewScheduler(now func() time.Time) *Scheduler {
	return &Scheduler{
		now:       now,
		afterFunc: func(delay time.Duration, f func()) func() bool { return time.AfterFunc(delay, f).Stop },
		sources:   map[*Source]func() bool{},
		idleFiles: map[*Source]bool{},
	}
}

// Add has source kept current. Its first attempt begins at once, or when Run does.
func (s *Scheduler) Add(source *Source) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.sources[source]; known || source.isFixed() {
		return
	}
	s.sources[source] = nil
	if s.ctx != nil {
		s.attach(source)
	}
}

// Remove undoes Add. The source keeps its metadata, for the requests that still use it.
func (s *Scheduler) Remove(source *Source) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.detach(source)
	delete(s.sources, source)
}

// Run keeps the sources current until ctx ends. It then saves the documents that arrived at the last moment.
func (s *Scheduler) Run(ctx context.Context) {
	s.start(ctx)
	<-ctx.Done()

	var saves sync.WaitGroup
	for _, source := range s.stop() {
		if source.backup.isBehind() {
			saves.Go(func() { source.backup.save(ctx) })
		}
	}
	saves.Wait()
}

func (s *Scheduler) start(ctx context.Context) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ctx = ctx
	for source := range s.sources {
		s.attach(source)
	}
}

// stop ends all timers, and returns the sources.
func (s *Scheduler) stop() []*Source {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ctx = nil
	if s.stopPoll != nil {
		s.stopPoll()
	}
	for source := range s.sources {
		s.detach(source)
	}
	return slices.Collect(maps.Keys(s.sources))
}

// attach begins the first attempt, and has source report the end of each one. It needs s.mu.
func (s *Scheduler) attach(source *Source) {
	source.mu.Lock()
	defer source.mu.Unlock()
	source.background = s.ctx
	source.afterAttempt = s.reschedule
	if !source.IsFile() || source.lastAttempt.IsZero() || source.failures > 0 {
		source.beginAttempt()
		return
	}
	// LoadFile has just read the file. That stands for the first attempt, and a poll sees any change since.
	go func(ctx context.Context) {
		source.report(source.Status())
		s.reschedule(ctx, source)
	}(s.ctx)
}

// detach undoes attach. It needs s.mu.
func (s *Scheduler) detach(source *Source) {
	if stopTimer := s.sources[source]; stopTimer != nil {
		stopTimer()
	}
	delete(s.idleFiles, source)

	source.mu.Lock()
	defer source.mu.Unlock()
	source.background = context.Background()
	source.afterAttempt = nil
}

// isActive reports whether source is to be kept current. It needs s.mu.
func (s *Scheduler) isActive(source *Source) bool {
	_, known := s.sources[source]
	return known && s.ctx != nil
}

// reschedule follows each attempt, whoever began it. It saves a new document, and plans the next attempt.
func (s *Scheduler) reschedule(ctx context.Context, source *Source) {
	source.backup.save(ctx)

	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.isActive(source) {
		return
	}
	if source.IsFile() {
		s.idleFiles[source] = true
		s.planPoll()
		return
	}
	if stopTimer := s.sources[source]; stopTimer != nil {
		stopTimer()
	}
	s.sources[source] = s.afterFunc(untilNextFetch(source), func() { s.refresh(source) })
}

// refresh begins an attempt, unless source has been removed.
func (s *Scheduler) refresh(source *Source) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.isActive(source) {
		return
	}
	delete(s.idleFiles, source)

	source.mu.Lock()
	defer source.mu.Unlock()
	source.beginAttempt()
}

// planPoll sets the timer of the next poll, unless it is set or there is no file to look at. It needs s.mu.
func (s *Scheduler) planPoll() {
	if s.stopPoll != nil || len(s.idleFiles) == 0 {
		return
	}
	now := s.now()
	s.stopPoll = s.afterFunc(filePoll-now.Sub(now.Truncate(filePoll)), s.poll)
}

// poll refreshes each file that is due. It does not wait for them to be read.
func (s *Scheduler) poll() {
	s.mu.Lock()
	files := slices.Collect(maps.Keys(s.idleFiles))
	s.mu.Unlock()

	for _, source := range files {
		if source.fileIsDue() {
			s.refresh(source)
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopPoll = nil
	s.planPoll()
}

// untilNextFetch is the time until a URL is fetched again. Jitter spreads the fetches of many sources.
func untilNextFetch(s *Source) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	delay := interval(s.Status().Metadata, s.failures, s.config.Now())
	return delay - rand.N(delay/5)
}

// interval is the time between fetches, before jitter.
func interval(m *Metadata, failures int, now time.Time) time.Duration {
	if failures > 0 || m == nil {
		doublings := min(max(failures-1, 0), 10)
		return min(firstRetry<<doublings, maxRetry)
	}
	delay := cmp.Or(m.CacheDuration, defaultInterval)
	if !m.ValidUntil.IsZero() {
		delay = min(delay, m.ValidUntil.Sub(now)/2)
	}
	return min(max(delay, minInterval), maxInterval)
}
