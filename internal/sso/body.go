package sso

import (
	"bytes"
	"fmt"
	"io"
	"net/http"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// readBody sets c.body, which stays charged to the call's tenant until the call ends.
func (c *Call) readBody(limit int, unreadable refusal.Code) (err error) {
	c.body, err = c.answer.Tenant.ReadBody(c.W, c.R, limit, unreadable)
	return err
}

func (c *Call) releaseBody() {
	if c.body != nil {
		c.body.Release()
	}
}

// preloadBody receives the small body of a request to one of our pages, so that no handler waits for the client.
func (c *Call) preloadBody() error {
	if c.R.ContentLength == 0 || c.R.Method != http.MethodPost {
		c.R.Body = http.NoBody
		return nil
	}
	err := c.readBody(console.MaxBody, refusal.BadRequest)
	if refusal.CodeOf(err) == refusal.TooLarge {
		return refusal.From(err).
			Tell(fmt.Sprintf("The limit is %d bytes.", console.MaxBody)).
			Fix("None: the user was told.")
	}
	if err != nil {
		return err
	}
	body, err := c.body.Bytes()
	c.R.Body = io.NopCloser(bytes.NewReader(body))
	return err
}

// sendAnswer sends what c.answer has kept of a large answer, and logs an answer that the budget broke off.
func (c *Call) sendAnswer() {
	if err := c.answer.Close(); refusal.CodeOf(err) == refusal.Busy {
		c.log.Warn("an answer was broken off", zap.String("path", audit.Clip(c.R.URL.Path)), zap.Error(err))
	}
}
