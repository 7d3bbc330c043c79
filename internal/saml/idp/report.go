package idp

import (
	"slices"

	"go.uber.org/zap"
)

// report logs what an attempt changed, and each problem when it first appears. before is the status ahead of it.
func (s *Source) report(before Status) {
	status := s.Status()
	problems := status.Problems(s.config.Now())
	current := problems
	if status.Err != nil {
		current = append(slices.Clone(problems), status.Err.Error())
	}
	s.mu.Lock()
	known := s.reported
	s.reported = current
	s.mu.Unlock()

	m := status.Metadata
	log := s.config.Logger
	location := zap.String("location", s.name)
	justLost := m == nil && before.Metadata != nil
	switch {
	case status.Err == nil:
		if before.Err != nil || before.Metadata == nil || !m.sameButForDates(before.Metadata) {
			log.Info("IdP metadata loaded", location,
				zap.String("idp_entity_id", m.EntityID), zap.Int("signing_certificates", len(m.Certificates)))
		}
	case slices.Contains(known, status.Err.Error()) && !justLost:
		// The log has it already.
	case m == nil:
		log.Error("IdP metadata is unavailable, so nobody can sign in with this connection",
			location, zap.Error(status.Err))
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
	moved.ValidUntil = m.ValidUntil
	moved.edition = m.edition
	return m.equal(&moved)
}
