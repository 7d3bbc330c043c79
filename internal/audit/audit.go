// Package audit writes one line for each event that an operator may have to account for.
package audit

import (
	"crypto/rand"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Log is the logger saml.audit.
type Log struct{ *zap.Logger }

// Refusal logs a refusal, and returns the reference by which a visitor can name it.
func (l Log) Refusal(r *http.Request, refused *refusal.Error, connection, subject string) string {
	level := zapcore.WarnLevel
	if !refused.Mistake && (refused.Code == refusal.LoginRequired || refused.Code == refusal.NotFound) {
		level = zapcore.InfoLevel
	} else if refused.Code.Status() >= http.StatusInternalServerError {
		level = zapcore.ErrorLevel
	}
	reference := rand.Text()[:12]
	// The query is left out, as it can hold a message or a code.
	l.Log(level, "refusal",
		zap.String("code", string(refused.Code)),
		zap.String("reference", reference),
		zap.String("detail", refused.Detail),
		zap.String("remedy", refused.Remedy()),
		Optional("connection", connection),
		Optional("subject", subject),
		zap.String("host", Clip(r.Host)),
		zap.String("path", Clip(exchange.SentURL(r).Path)),
		ClientIP(r))
	return reference
}

// Optional is a field that is left out if it is empty.
func Optional(key, value string) zap.Field {
	if value == "" {
		return zap.Skip()
	}
	return zap.String(key, value)
}

// ClientIP is the address that Caddy takes for the client's. r may be nil.
func ClientIP(r *http.Request) zap.Field {
	if r == nil {
		return zap.Skip()
	}
	ip, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	return Optional("client_ip", ip)
}

// Clip cuts outside text to 256 bytes of valid UTF-8.
func Clip(text string) string { return strings.ToValidUTF8(text[:min(len(text), 256)], "") }

// Time is how logs and APIs write a time.
func Time(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// Listed logs the first 50 items under key, and the number of all under key_count.
func Listed(key string, items []string) zap.Field {
	return zap.Inline(zap.DictObject(zap.Strings(key, items[:min(len(items), 50)]), zap.Int(key+"_count", len(items))))
}

// Login logs and counts a login to a session. flow is sp_initiated, idp_initiated or rescue.
func (l Log) Login(r *http.Request, login *people.Handoff, flow, session string) {
	id := login.Identity
	metrics.Logins.WithLabelValues(id.Connection, "success").Inc()
	l.Info("login",
		zap.String("subject", id.Subject()),
		Optional("email", login.Email),
		zap.String("connection", id.Connection),
		zap.String("session", session),
		zap.String("flow", flow),
		zap.String("expires", Time(id.Expires)),
		zap.String("host", r.Host),
		ClientIP(r))
}

// End logs and counts the end of a session. It takes a cause that metrics.Ended knows.
func (l Log) End(r *http.Request, cause string, s people.Session) {
	event := "logout"
	if cause == "revoked" || cause == "scim" {
		event = "revocation"
	}
	metrics.Ended.WithLabelValues(cause).Inc()
	l.Info(event, zap.String("cause", cause), zap.Strings("subjects", s.Subjects()), zap.String("session", s.ID),
		ClientIP(r))
}

// Denied logs the denials that were kept from a refused login.
func (l Log) Denied(subject string, denials []grant.Grant) {
	if added := describeGrants(denials); len(added) > 0 {
		l.Info("grant_change", zap.String("subject", subject), zap.String("by", "idp"), zap.Bool("refused_login", true),
			Listed("added", added))
	}
}

// GrantChange logs how a login changed the grants of a profile, or that it came too late to.
func (l Log) GrantChange(rules *grant.Rules, before, after *people.Profile, issued time.Time) {
	if issued.Before(after.Issued) {
		l.Info("late_login", zap.String("subject", after.Subject()), zap.Time("issued", issued),
			zap.Time("newest", after.Issued))
	}
	if !before.Exists() || before.Org == after.Org && reflect.DeepEqual(before.Attributes, after.Attributes) {
		return
	}
	old := describeGrants(rules.Remap(before.Attributes, before.Org))
	current := describeGrants(rules.Remap(after.Attributes, after.Org))
	added := missingFrom(old, current)
	removed := missingFrom(current, old)
	if len(added)+len(removed) > 0 {
		l.Info("grant_change", zap.String("subject", after.Subject()), zap.String("by", "idp"), Listed("added", added),
			Listed("removed", removed))
	}
}

// describeGrants returns the grants in words, sorted and without repeats.
func describeGrants(grants []grant.Grant) []string {
	described := make([]string, len(grants))
	for i, g := range grants {
		described[i] = g.String()
	}
	slices.Sort(described)
	return slices.Compact(described)
}

// missingFrom returns those of these that the sorted list lacks.
func missingFrom(sorted, these []string) []string {
	return slices.DeleteFunc(slices.Clone(these), func(s string) bool {
		_, found := slices.BinarySearch(sorted, s)
		return found
	})
}
