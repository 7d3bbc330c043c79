package scim

import (
	"net/http"
	"strconv"
	"strings"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/people/resource"
)

// trail logs and counts what a connection's client does.
type trail struct {
	log        audit.Log
	connection string
}

// change names the attributes that changed. Of their values it shows only the resource's name.
func (t trail) change(r *http.Request, of *resource.Type, c ledger.Change) {
	subject, verb := c.After, "changed"
	switch was, is := ledger.IsActive(c.Before), ledger.IsActive(c.After); {
	case c.Before == nil && c.After == nil:
		return
	case c.Before == nil:
		verb = "created"
	case c.After == nil:
		subject, verb = c.Before, "deleted"
	case was && !is:
		verb = "deactivated"
	case is && !was:
		verb = "reactivated"
	}
	event, naming := strings.ToLower(of.Name)+"_"+verb, resource.DisplayName
	if of == resource.User {
		naming = resource.UserName
	}
	fields := []zap.Field{
		zap.String("connection", t.connection), zap.String("id", subject.Text(resource.ID)), zap.String("name", subject.Text(naming)), audit.ClientIP(r),
	}
	if of == resource.User && c.After != nil {
		fields = append(fields, zap.Bool("active", ledger.IsActive(c.After)))
	}
	if c.Before != nil && c.After != nil {
		fields = append(fields, zap.Strings("attributes", c.Changed()))
		if was := c.Before.Text(naming); was != c.After.Text(naming) {
			fields = append(fields, zap.String("former_name", was))
		}
	}
	if len(c.Added)+len(c.Removed) > 0 {
		fields = append(fields, audit.Listed("added", c.Added), audit.Listed("removed", c.Removed))
	}
	metrics.SCIMChanges.WithLabelValues(t.connection, event).Inc()
	t.log.Info("scim_"+event, fields...)
}

func (t trail) failure(r *http.Request, e *resource.Error, cause error) {
	level := zapcore.WarnLevel
	if e.Status == http.StatusNotFound {
		level = zapcore.InfoLevel
	} else if e.Status >= http.StatusInternalServerError && e.Status != http.StatusNotImplemented {
		level = zapcore.ErrorLevel
	}
	metrics.SCIMErrors.WithLabelValues(t.connection, strconv.Itoa(e.Status)).Inc()
	t.log.Log(level, "scim_error", zap.String("connection", t.connection), zap.Int("status", e.Status), audit.Optional("scim_type", e.Type),
		zap.String("detail", cause.Error()), zap.String("method", audit.Clip(r.Method)), zap.String("path", audit.Clip(r.URL.Path)), audit.ClientIP(r))
}
