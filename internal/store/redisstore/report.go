package redisstore

import (
	"errors"
	"fmt"
	"time"
)

// complaintInterval is how often an outage that lasts is reported again.
const complaintInterval = time.Minute

// reporter turns the outcome of each heartbeat into calls of OnError and OnRecovery.
type reporter struct {
	settings *settings

	outageReported  time.Time // zero while Redis is reachable
	refusalReported bool      // whether OnError knows that Redis refuses writes
	untracked       bool      // whether Redis announced no changes at the last heartbeat
}

// unreachable follows a heartbeat that failed.
func (r *reporter) unreachable(err error) {
	if errors.Is(err, errConnecting) || time.Since(r.outageReported) < complaintInterval {
		return
	}
	r.outageReported = time.Now()
	r.settings.OnError(fmt.Errorf("redis: %w", err))
}

// reachable follows a heartbeat that succeeded. writeErr is nil if Redis takes writes.
func (r *reporter) reachable(tracked bool, writeErr error) {
	hadOutage := !r.outageReported.IsZero()
	trackedAgain := r.untracked && tracked
	switch {
	case writeErr != nil && (hadOutage || !r.refusalReported):
		r.settings.OnError(writeErr)
	case writeErr == nil && (hadOutage || r.refusalReported || trackedAgain):
		r.settings.OnRecovery()
	}
	r.outageReported = time.Time{}
	r.refusalReported = writeErr != nil
	r.untracked = !tracked
}
