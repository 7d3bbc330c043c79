package sites

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/header"
)

// HideTokens keeps X-Saml-Token out of the access log and error log of the server that ctx is provisioning.
//
// Those have a copy of the request from before any handler, so removing the header does not help.
// It replaces the server's loggers, unless it has before, and warns if they are out of reach.
func HideTokens(ctx caddy.Context) {
	server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if !ok {
		return
	}
	loggers := []**zap.Logger{loggerOf(server, "errorLogger")}
	if server.Logs != nil {
		loggers = append(loggers, loggerOf(server, "accessLogger"))
	}
	hide := zap.WrapCore(func(core zapcore.Core) zapcore.Core { return serverCore{Core: core} })
	for _, logger := range loggers {
		if logger == nil {
			ctx.Logger().Warn("this version of Caddy may write access tokens to its logs; " +
				"use `format filter` to delete request>headers>" + caller.TokenHeader + " from them")
			return
		}
		if _, isHidden := (*logger).Core().(serverCore); !isHidden {
			*logger = (*logger).WithOptions(hide)
		}
	}
}

// serverCore hides the token in the request that a server gives its logger. It costs other requests nothing.
type serverCore struct{ zapcore.Core }

func (s serverCore) With(fields []zapcore.Field) zapcore.Core {
	for _, field := range fields {
		request, isRequest := field.Interface.(caddyhttp.LoggableHTTPRequest)
		if isRequest && request.Header[caller.TokenHeader] != nil {
			return s.Core.With(hidingCore{names: header.NewNames(caller.TokenHeader)}.hide(fields))
		}
	}
	return s.Core.With(fields)
}
