package idp

import (
	"errors"
	"fmt"
	"time"
)

// Trust in the last good copy outlasts an outage. It ends in two ways: a fetched
// copy passes its validUntil (SAML Metadata §4.3), or an aggregate drops the IdP.

// lapseNotice is how long before its validUntil fetched metadata is reported.
const lapseNotice = 7 * 24 * time.Hour

// unlistedError says that a sound aggregate lacks the IdP.
type unlistedError struct {
	error
	// edition is as in Metadata.
	edition time.Time
}

// Unlisted reports whether err is about an aggregate that lacks the IdP.
func Unlisted(err error) bool {
	_, ok := errors.AsType[*unlistedError](err)
	return ok
}

// isOlder reports whether an aggregate that was just read, with that edition, is older than the
// other date. It never is without both dates, or if it comes from a file.
func (s *Source) isOlder(edition, than time.Time) bool {
	return !s.IsFile() && !edition.IsZero() && edition.Before(than)
}

// withdrawal returns err if it shows that a current aggregate has dropped the IdP, and otherwise nil.
// inUse is the metadata trusted so far, or nil.
func (s *Source) withdrawal(err error, inUse *Metadata) *unlistedError {
	unlisted, ok := errors.AsType[*unlistedError](err)
	if !ok {
		return nil
	}
	superseded := inUse != nil && s.isOlder(unlisted.edition, inUse.edition)
	expired := s.isOlder(unlisted.edition, s.config.Now())
	if superseded || expired {
		return nil
	}
	return unlisted
}

// checkCurrent refuses a fetched document past its validUntil. A file is the operator's own choice.
func (s *Source) checkCurrent(m *Metadata) error {
	if s.IsFile() || m.ValidUntil.IsZero() {
		return nil
	}
	return m.checkValidUntil(s.config.Now())
}

// Status returns the metadata in use, or why there is none. Fetched metadata past its validUntil
// counts as none. It never blocks.
func (s *Source) Status() Status {
	status := s.held()
	if status.Metadata == nil {
		return status
	}
	if !s.IsFile() {
		status.Expires = status.Metadata.ValidUntil
	}
	if expired := s.checkCurrent(status.Metadata); expired != nil {
		status.Metadata = nil
		if status.Err != nil {
			status.Err = fmt.Errorf("%w. The last attempt to renew it: %w", expired, status.Err)
		} else {
			status.Err = s.located(expired)
		}
	}
	return status
}

// held is Status, but with metadata that has expired.
func (s *Source) held() Status { return *s.status.Load() }

// Problems returns those of the metadata in use, and that it will soon expire. Many publishers
// keep moving a short validUntil ahead, so that is not said until half of the time since the last renewal has passed.
func (s Status) Problems(now time.Time) []string {
	if s.Metadata == nil {
		return nil
	}
	problems := s.Metadata.Problems(now)
	left := s.Expires.Sub(now)
	renewing := s.Err == nil && !s.renewedAt.IsZero() && now.Sub(s.renewedAt) < left
	if !s.Expires.IsZero() && left <= lapseNotice && !renewing {
		problems = append(problems,
			fmt.Sprintf("the metadata expires at %s (validUntil), and logins then stop; "+
				"make sure that its URL gives a later one by then",
				s.Expires.Format(time.RFC3339)))
	}
	return problems
}
