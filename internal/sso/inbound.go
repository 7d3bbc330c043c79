package sso

import (
	"net/url"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
)

// messageCheck verifies a message against an IdP's keys.
type messageCheck func(*assertion.Verifier) error

// verifyPost reads a form within the limits, and runs the check that parse makes of it. parse may be called twice.
func (c *Call) verifyPost(pairs []keys.Pair, limit int, parse func(url.Values) (messageCheck, error)) error {
	if err := c.readBody(limit, refusal.MalformedResponse); err != nil {
		return err
	}
	return c.verifyWithKeys(pairs, func(v *assertion.Verifier, unavailable error) error {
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
func (c *Call) verifyRedirect(pairs []keys.Pair, check messageCheck) error {
	ctx := c.R.Context()
	return c.verifyWithKeys(pairs, func(v *assertion.Verifier, unavailable error) error {
		if unavailable != nil {
			return unavailable
		}
		return c.answer.Tenant.Verify(ctx, assertion.MemoryFor(assertion.MaxLogout), func() error { return check(v) })
	})
}

// verifyWithKeys runs verify, and once more if an unknown key leads to new metadata.
// If there is no metadata, verify gets the reason in place of a verifier.
func (c *Call) verifyWithKeys(pairs []keys.Pair, verify func(v *assertion.Verifier, unavailable error) error) error {
	ctx := c.R.Context()
	conn := c.Connection
	metadata, err := conn.Metadata(ctx)
	if err != nil {
		return verify(nil, err)
	}
	err = verify(conn.Verifier(pairs, metadata), nil)
	if !assertion.UnknownKey(err) {
		return err
	}
	conn.Source.Refresh(ctx)
	if latest := conn.Source.Status().Metadata; latest != nil && latest != metadata {
		return verify(conn.Verifier(pairs, latest), nil)
	}
	return err
}
