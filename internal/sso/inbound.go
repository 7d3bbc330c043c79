package sso

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
)

// Check verifies a message against an IdP's keys.
type Check func(*assertion.Verifier) error

// VerifyPost reads a form within the limits, and runs the check that parse makes of it. parse may be called twice.
func (c *Call) VerifyPost(pairs []keys.Pair, limit int, parse func(url.Values) (Check, error)) error {
	if err := c.readBody(limit, refusal.MalformedResponse); err != nil {
		return err
	}
	return c.Connection.verifyWithKeys(c.R.Context(), pairs, func(v *assertion.Verifier, unavailable error) error {
		return c.answer.Tenant.Verify(c.body.Context(), assertion.MemoryFor(c.body.Len()), func() error {
			body, err := c.body.Bytes()
			if err != nil {
				return err
			}
			form, err := url.ParseQuery(string(body))
			if err != nil {
				return refusal.New(refusal.MalformedResponse, "the body is not a form: %v", err)
			}
			// Even without metadata the form is parsed, since it says where the visitor can try again.
			check, err := parse(form)
			switch {
			case err != nil:
				return err
			case unavailable != nil:
				return unavailable
			}
			return check(v)
		})
	})
}

// verifyRedirect runs the check of a logout message that came in the query.
func (c *Call) verifyRedirect(pairs []keys.Pair, check Check) error {
	ctx := c.R.Context()
	return c.Connection.verifyWithKeys(ctx, pairs, func(v *assertion.Verifier, unavailable error) error {
		if unavailable != nil {
			return unavailable
		}
		return c.answer.Tenant.Verify(ctx, assertion.MemoryFor(assertion.MaxLogout), func() error { return check(v) })
	})
}

// verifyWithKeys runs verify, and once more if an unknown key leads to new metadata.
// If there is no metadata, verify gets the reason in place of a verifier.
func (c *Connection) verifyWithKeys(
	ctx context.Context, pairs []keys.Pair, verify func(v *assertion.Verifier, unavailable error) error,
) error {
	metadata, err := c.Metadata(ctx)
	if err != nil {
		return verify(nil, err)
	}
	err = verify(c.Verifier(pairs, metadata), nil)
	if !assertion.UnknownKey(err) {
		return err
	}
	c.Source.Refresh(ctx)
	if latest := c.Source.Status().Metadata; latest != nil && latest != metadata {
		return verify(c.Verifier(pairs, latest), nil)
	}
	return err
}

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
		return refusal.From(err).Tell(fmt.Sprintf("The limit is %d bytes.", console.MaxBody)).Fix("None: the user was told.")
	}
	if err != nil {
		return err
	}
	body, err := c.body.Bytes()
	c.R.Body = io.NopCloser(bytes.NewReader(body))
	return err
}

// sendAnswer sends what w has kept of a large answer, and logs an answer that the budget broke off.
func (rt *Router) sendAnswer(w *budget.Writer, r *http.Request) {
	if err := w.Close(); refusal.CodeOf(err) == refusal.Busy {
		rt.log.Warn("an answer was broken off", zap.String("path", audit.Clip(r.URL.Path)), zap.Error(err))
	}
}
