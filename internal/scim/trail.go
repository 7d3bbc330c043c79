package scim

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/scim/resource"
)

// trail logs and counts what a connection's client does.
type trail struct {
	log        audit.Log
	connection string
}

// change logs and counts a change to the resource that has id, or to a new one for "".
// It names the attributes that changed. Of their values it shows only the resource's name.
func (t trail) change(r *http.Request, kind ledger.Kind, id string, c ledger.Change) {
	connection := zap.String("connection", t.connection)
	id = cmp.Or(id, c.After.Text(ledger.ID))
	if len(c.Skipped) > 0 {
		t.log.Warn("scim_members_skipped", connection, zap.String("id", id), audit.Listed("skipped", c.Skipped),
			zap.String("detail", "no User has these ids; nested groups are not supported"), audit.ClientIP(r))
	}
	if c.Before == nil && c.After == nil {
		return
	}
	naming := ledger.DisplayName
	if kind == ledger.User {
		naming = ledger.UserName
	}
	formerName := c.Before.Text(naming)
	name := cmp.Or(c.After.Text(naming), formerName)
	fields := []zap.Field{connection, zap.String("id", id), zap.String("name", name), audit.ClientIP(r)}
	if kind == ledger.User && c.After != nil {
		fields = append(fields, zap.Bool("active", c.After.IsActive()))
	}
	if c.Before != nil && c.After != nil {
		fields = append(fields, zap.Strings("attributes", c.Changed()))
		if formerName != name {
			fields = append(fields, zap.String("former_name", formerName))
		}
	}
	if c.NewPerson {
		fields = append(fields, zap.Bool("new_person", true))
	}
	if len(c.Added)+len(c.Removed) > 0 {
		fields = append(fields, audit.Listed("added", c.Added), audit.Listed("removed", c.Removed))
	}
	event := strings.ToLower(string(kind)) + "_" + verbOf(c)
	metrics.SCIMChanges.WithLabelValues(t.connection, event).Inc()
	t.log.Info("scim_"+event, fields...)
}

func verbOf(c ledger.Change) string {
	switch {
	case c.Before == nil:
		return "created"
	case c.After == nil:
		return "deleted"
	case c.Before.IsActive() && !c.After.IsActive():
		return "deactivated"
	case !c.Before.IsActive() && c.After.IsActive():
		return "reactivated"
	}
	return "changed"
}

// failure logs and counts a request that was told e because of cause.
func (t trail) failure(r *http.Request, e *resource.Error, cause error) {
	level := zapcore.WarnLevel
	if e.Status == http.StatusNotFound {
		level = zapcore.InfoLevel
	} else if e.Status >= http.StatusInternalServerError && e.Status != http.StatusNotImplemented {
		level = zapcore.ErrorLevel
	}
	metrics.SCIMErrors.WithLabelValues(t.connection, strconv.Itoa(e.Status)).Inc()
	t.log.Log(level, "scim_error",
		zap.String("connection", t.connection),
		zap.Int("status", e.Status),
		audit.Optional("scim_type", e.Type),
		zap.String("detail", cause.Error()),
		zap.String("method", audit.Clip(r.Method)),
		zap.String("path", audit.Clip(r.URL.Path)),
		audit.ClientIP(r),
	)
}
