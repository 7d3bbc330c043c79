package sites

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddysaml/caddy-saml/internal/gate/header"
)

const redacted = "REDACTED"

// hideJWT keeps the headers in names out of the logs of the handlers behind a directive.
//
// A proxy logs the request that it sent whenever an answer breaks off, FastCGI with each line of stderr, and
// a rewrite at the debug level. They hide only the headers that Caddy knows to be secret, and do not export their
// loggers, so those are reached by reflection. This must run before the directives let any request through.
func hideJWT(sites []*Site, names header.Names) error {
	hide := zap.WrapCore(func(core zapcore.Core) zapcore.Core { return hidingCore{Core: core, names: names} })
	hidden := map[**zap.Logger]bool{} // a handler in a named route can serve several sites
	for _, site := range sites {
		for _, logger := range site.loggersBehindDirectives() {
			if logger == nil {
				return fmt.Errorf("this version of Caddy may write the JWT to its log when a proxied request fails; "+
					"use `format filter` to delete %s from the log", strings.Join(names.Spelled(), " and "))
			}
			if !hidden[logger] {
				hidden[logger] = true
				*logger = (*logger).WithOptions(hide)
			}
		}
	}
	return nil
}

// loggersBehindDirectives has nil for a logger that is out of reach.
func (s *Site) loggersBehindDirectives() (loggers []**zap.Logger) {
	isBehind := false
	for _, node := range s.All() {
		isBehind = isBehind || s.MayBeGate(node)
		if !isBehind {
			continue
		}
		switch h := node.Handler.(type) {
		case *rewrite.Rewrite:
			loggers = append(loggers, loggerOf(h, "logger"))
		case *reverseproxy.Handler:
			loggers = append(loggers, loggerOf(h, "logger"))
			if transport := FastCGI(h); transport != nil {
				loggers = append(loggers, loggerOf(transport, "logger"))
			}
		}
	}
	return loggers
}

// loggerOf returns the address of the logger in a module's field of that name, or nil if it has none.
func loggerOf[Module any](module *Module, name string) **zap.Logger {
	field := reflect.ValueOf(module).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[*zap.Logger]() || field.IsNil() {
		return nil
	}
	return (**zap.Logger)(field.Addr().UnsafePointer())
}

// hidingCore hides headers in the requests, and in FastCGI's variables, that are given to a logger.
type hidingCore struct {
	zapcore.Core
	names header.Names
}

func (c hidingCore) With(fields []zapcore.Field) zapcore.Core {
	// Nearly all of these loggers are never written to, so the copy of the headers can wait.
	return zapcore.NewLazyWith(c.Core, c.hide(fields))
}

func (c hidingCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if !c.Enabled(entry.Level) {
		return checked
	}
	return checked.AddCore(entry, c)
}

// Write goes through the inner core's Check, which is where Caddy picks the logs that an entry belongs in.
func (c hidingCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	c.Core.Check(entry, nil).Write(c.hide(fields)...)
	return nil
}

func (c hidingCore) hide(fields []zapcore.Field) []zapcore.Field {
	fields = slices.Clone(fields)
	for i, field := range fields {
		switch object := field.Interface.(type) {
		case caddyhttp.LoggableHTTPRequest:
			if !object.ShouldLogCredentials {
				fields[i].Interface = hiddenRequest{request: object, names: c.names}
			}
		case zapcore.ObjectMarshaler:
			if field.Key == "env" {
				fields[i].Interface = hiddenVariables{variables: object, names: c.names}
			}
		}
	}
	return fields
}

type hiddenRequest struct {
	request caddyhttp.LoggableHTTPRequest
	names   header.Names
}

func (h hiddenRequest) MarshalLogObject(encoder zapcore.ObjectEncoder) error {
	shown := *h.request.Request
	shown.Header = maps.Clone(shown.Header)
	for name := range shown.Header {
		if h.names.Has(name) {
			shown.Header[name] = []string{redacted}
		}
	}
	return caddyhttp.LoggableHTTPRequest{Request: &shown}.MarshalLogObject(encoder)
}

// hiddenVariables are those of FastCGI, in which the header X-Saml-Jwt is HTTP_X_SAML_JWT.
type hiddenVariables struct {
	variables zapcore.ObjectMarshaler
	names     header.Names
}

func (h hiddenVariables) MarshalLogObject(encoder zapcore.ObjectEncoder) error {
	return h.variables.MarshalLogObject(hidingEncoder{ObjectEncoder: encoder, names: h.names})
}

type hidingEncoder struct {
	zapcore.ObjectEncoder
	names header.Names
}

func (e hidingEncoder) AddString(key, value string) {
	if name, isHeader := strings.CutPrefix(key, "HTTP_"); isHeader && e.names.Has(name) {
		value = redacted
	}
	e.ObjectEncoder.AddString(key, value)
}
