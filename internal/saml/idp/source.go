package idp

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/web/budget"
)

// SourceConfig says where one connection's metadata is.
type SourceConfig struct {
	// Location is an https URL, an http URL on loopback, or a file path.
	Location string
	Options  Options
	// Cache keeps the last good copy. It is optional, like Logger and Now.
	Cache  Cache
	Logger *zap.Logger
	Now    func() time.Time
}

// Status is a Source at one moment.
type Status struct {
	// Metadata is the last good document, or nil if there has been none, or it has expired or been withdrawn.
	Metadata *Metadata
	// Expires is when that document is no longer trusted, or zero for never.
	Expires time.Time
	// LoadedAt is the last successful read or 304. For a restored copy, it is when that was read.
	LoadedAt time.Time
	// Err is why the last attempt failed, or nil.
	Err error

	// withdrawn is set from when an aggregate drops the IdP until one lists it again.
	withdrawn *unlistedError
	// renewedAt is when validUntil last moved on.
	renewedAt time.Time
}

// Withdrawn reports whether the IdP was listed, and no longer is.
func (s Status) Withdrawn() bool { return s.withdrawn != nil }

// hasOutcome reports whether a document has been accepted, be it one that withdrew the IdP.
func (s Status) hasOutcome() bool { return s.Metadata != nil || s.Withdrawn() }

// Source is one connection's live metadata, which a Scheduler keeps current. It is safe for concurrent use.
//
// A bad document never replaces a good one, and Status.Metadata stays the same
// pointer until the content changes.
type Source struct {
	config SourceConfig // Location is empty for Fixed
	url    *url.URL     // nil for a file
	name   string       // the location without secrets
	place  string
	after  func(time.Duration) <-chan time.Time
	backup backup

	status atomic.Pointer[Status]
	// reading is held for the length of a read. It is a channel so that waiting can be cancelled.
	reading chan struct{}

	// mu guards the rest, and changes to status. It is never held during I/O.
	mu          sync.Mutex
	loaded      chan struct{} // closed and replaced when metadata is published
	attempt     chan struct{} // closed when the attempt under way ends; nil if there is none
	lastAttempt time.Time
	lastRefresh time.Time
	failures    int
	version     version // of the document in use
	file        fs.FileInfo
	// inherited is what another source made of a document, or zero.
	inherited parsedDocument
	reported  []string // the problems that are logged and still hold

	// background is the context of attempts, and afterAttempt follows each unless it is nil. A Scheduler sets both.
	background   context.Context
	afterAttempt func(context.Context, *Source)
}

// version recognizes a document without parsing it again.
type version struct {
	validators
	sum [sha256.Size]byte
}

// parsedDocument is the metadata in the document with that digest.
type parsedDocument struct {
	sum      [sha256.Size]byte
	metadata *Metadata
}

// IsURL reports whether a location is to be fetched. Any other is the path of a file.
func IsURL(location string) bool { return hasScheme.MatchString(strings.TrimSpace(location)) }

// NewSource checks the location and reads nothing.
func NewSource(config SourceConfig) (*Source, error) {
	config.Location = strings.TrimSpace(config.Location)
	if config.Location == "" {
		return nil, errors.New("the metadata location is empty; give an https URL or a file path")
	}
	s := newSource(config)
	if IsURL(config.Location) {
		u, err := parseURL(config.Location)
		if err != nil {
			return nil, err
		}
		s.url = u
		s.name = redact(s.url)
	}
	s.backup = backup{config: &s.config, isFile: s.IsFile(), name: s.name}
	return s, nil
}

// Fixed returns a Source that always gives m. With nil, it has no metadata and no Place.
func Fixed(m *Metadata) *Source {
	s := newSource(SourceConfig{})
	if m == nil {
		s.place = ""
	}
	s.publish(Status{Metadata: m, LoadedAt: time.Now()})
	return s
}

func newSource(config SourceConfig) *Source {
	config.Logger = cmp.Or(config.Logger, zap.NewNop())
	if config.Now == nil {
		config.Now = time.Now
	}
	place := sha256.Sum256([]byte(config.Location + "\n" + config.Options.EntityID))
	s := &Source{
		place:      hex.EncodeToString(place[:]),
		config:     config,
		name:       config.Location,
		after:      time.After,
		loaded:     make(chan struct{}),
		reading:    make(chan struct{}, 1),
		background: context.Background(),
	}
	s.status.Store(&Status{})
	return s
}

// IsFile reports whether the metadata comes from a local file.
func (s *Source) IsFile() bool { return s.url == nil && !s.isFixed() }

func (s *Source) isFixed() bool { return s.config.Location == "" }

// Place is a digest of where the metadata comes from.
func (s *Source) Place() string { return s.place }

// Inherit lets s skip parsing a document that previous has in use, if the two would parse it alike.
// s still reads the document, and takes over nothing else.
func (s *Source) Inherit(previous *Source) {
	if s.isFixed() || !s.config.Options.equal(previous.config.Options) {
		return
	}
	previous.mu.Lock()
	inherited := parsedDocument{sum: previous.version.sum, metadata: previous.held().Metadata}
	previous.mu.Unlock()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.inherited = inherited
}

// Restore adopts the last good copy from the Cache, and reports whether it did.
// The copy passes every check again, and never replaces metadata that is loaded.
func (s *Source) Restore(ctx context.Context) bool {
	if s.config.Cache == nil || s.held().hasOutcome() {
		return false
	}
	saved, err := s.backup.load(ctx)
	if err == nil {
		err = s.checkCurrent(saved.metadata)
	}
	unlisted, withdrawn := errors.AsType[*unlistedError](err)
	if err != nil && !withdrawn {
		if !errors.Is(err, fs.ErrNotExist) && ctx.Err() == nil {
			s.backup.report("the saved copy of the IdP metadata cannot be used", err)
		}
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	status := s.held()
	if status.hasOutcome() {
		return false
	}
	if withdrawn {
		status.withdrawn = unlisted
		status.Err = s.located(unlisted)
		s.publish(status)
		return false
	}
	s.backup.holds(saved.metadata)
	s.version.sum = sha256.Sum256(saved.data)
	status.Metadata = saved.metadata
	status.LoadedAt = saved.readAt
	s.publish(status)
	return true
}

// Load reads or fetches the metadata once. It neither logs nor touches the Cache.
func (s *Source) Load(ctx context.Context) error {
	if s.isFixed() {
		return nil
	}
	select {
	case s.reading <- struct{}{}:
		defer func() { <-s.reading }()
	case <-ctx.Done():
		return s.located(explainFetch(ctx.Err()))
	}
	result, err := s.read(ctx)
	if err != nil {
		err = s.located(err)
		if errors.Is(ctx.Err(), context.Canceled) { // says nothing about the IdP
			return err
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastAttempt = s.config.Now()
	s.file = result.file
	if err != nil {
		s.noteFailure(result, err)
	} else {
		s.noteSuccess(result)
	}
	return err
}

// noteFailure publishes err. The metadata stays in use, unless an aggregate has withdrawn the IdP. It needs s.mu.
func (s *Source) noteFailure(result readResult, err error) {
	s.failures++
	status := s.held()
	status.Err = err
	unlisted := s.withdrawal(err, status.Metadata)
	if unlisted != nil && status.hasOutcome() {
		if status.Metadata != nil { // or a restart would bring the IdP back
			s.backup.keep(savedCopy{data: result.data, readAt: s.lastAttempt})
		}
		if !status.Withdrawn() || !s.isOlder(unlisted.edition, status.withdrawn.edition) {
			status.Metadata = nil
			status.withdrawn = unlisted
			s.version = result.version
		}
	}
	s.publish(status)
}

// noteSuccess publishes a good document, and has it saved if it is new. It needs s.mu.
func (s *Source) noteSuccess(result readResult) {
	s.failures = 0
	s.inherited = parsedDocument{}
	s.version = result.version
	status := s.held()
	status.Err = nil
	status.LoadedAt = s.lastAttempt
	status.withdrawn = nil
	if status.Metadata != nil && result.metadata.ValidUntil.After(status.Metadata.ValidUntil) {
		status.renewedAt = s.lastAttempt
	}
	if !result.metadata.equal(status.Metadata) {
		status.Metadata = result.metadata
		s.backup.keep(savedCopy{data: result.data, metadata: result.metadata, readAt: status.LoadedAt})
	}
	s.publish(status)
}

// located adds the location, without its secrets, to err.
func (s *Source) located(err error) error { return fmt.Errorf("IdP metadata %s: %w", s.name, err) }

// readResult is what one read found.
type readResult struct {
	data     []byte
	metadata *Metadata
	version  version
	file     fs.FileInfo // set for a bad document too, so that it is not read again
}

// read reads or fetches the document, and parses it unless it is the one in use. It changes nothing.
func (s *Source) read(ctx context.Context) (result readResult, err error) {
	s.mu.Lock()
	known := s.version
	inherited := s.inherited
	held := s.held()
	s.mu.Unlock()

	if s.IsFile() {
		result.data, result.file, err = readFile(s.config.Location, s.config.Options)
	} else {
		result.data, result.version.validators, err = fetch(ctx, s.url, known.validators, s.config.Options)
	}
	result.version.sum = sha256.Sum256(result.data)
	switch {
	case errors.Is(err, errNotModified):
		result.metadata = held.Metadata
		result.version = known
	case err != nil:
		return result, err
	case result.version.sum == known.sum:
		result.metadata = held.Metadata
	case result.version.sum == inherited.sum && inherited.metadata != nil:
		result.metadata = inherited.metadata
	default:
		result.metadata, err = s.parse(ctx, result.data)
		if err != nil {
			return result, err
		}
	}
	if held.Withdrawn() && (result.metadata == nil || s.isOlder(result.metadata.edition, held.withdrawn.edition)) {
		result.version = known
		return result, held.withdrawn
	}
	return result, s.checkCurrent(result.metadata)
}

// parse is Parse. A large document from a server waits for a turn of the memory budget, in which the source is a tenant.
// An aggregate does not: it can need more than the whole budget, and would keep everyone else waiting.
func (s *Source) parse(ctx context.Context, data []byte) (m *Metadata, err error) {
	const large, memoryPerByte = 256 << 10, 64
	if len(data) < large || s.IsFile() || s.config.Options.EntityID != "" {
		return Parse(data, s.config.Options)
	}
	err = budget.For(s.place).Work(ctx, memoryPerByte*len(data), func() (err error) {
		m, err = Parse(data, s.config.Options)
		return err
	})
	return m, err
}

// publish makes status the current one, and wakes those who wait for new metadata. It needs s.mu.
func (s *Source) publish(status Status) {
	previous := s.status.Swap(&status)
	if status.Metadata != nil && status.Metadata != previous.Metadata {
		close(s.loaded)
		s.loaded = make(chan struct{})
	}
}

func (m *Metadata) equal(other *Metadata) bool {
	return other != nil && m.EntityID == other.EntityID && m.SSO == other.SSO && m.SLO == other.SLO &&
		m.WantsSignedRequests == other.WantsSignedRequests &&
		m.ValidUntil.Equal(other.ValidUntil) && m.CacheDuration == other.CacheDuration &&
		slices.EqualFunc(m.Certificates, other.Certificates, (*x509.Certificate).Equal) &&
		m.edition.Equal(other.edition) && slices.EqualFunc(m.Scopes, other.Scopes, Scope.equal) &&
		slices.Equal(m.Warnings, other.Warnings)
}
