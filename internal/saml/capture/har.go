package capture

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// harRequest is the part of a HAR 1.2 request that can hold a SAML message.
type harRequest struct {
	URL      string
	PostData struct {
		Text   string
		Params []struct{ Name, Value string }
	}
}

// readHAR returns the last login response that was posted.
func readHAR(text []byte) (Message, error) {
	var har struct {
		Log *struct {
			Entries []struct{ Request harRequest }
		}
	}
	err := json.Unmarshal(text, &har)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return Message{}, fmt.Errorf("the HAR file is cut off or is not valid JSON (byte %d: %w); export it again",
			syntax.Offset, err)
	}
	if har.Log == nil {
		return Message{}, errors.New("this is JSON but not a HAR file; " +
			"export the browser's network log as HAR, or save just the SAMLResponse value")
	}
	var logout error
	started := false
	for _, entry := range slices.Backward(har.Log.Entries) {
		posted := entry.Request.form()
		started = started || posted.request || parseForm(entry.Request.URL).request
		if posted.response == "" {
			continue
		}
		message, err := posted.message()
		if errors.Is(err, errLogoutResponse) {
			logout = err
			continue
		}
		if err != nil {
			return Message{}, fmt.Errorf("the last SAMLResponse in the HAR file is unusable "+
				"(a sanitized export blanks it): %w", err)
		}
		return message, nil
	}
	if started && logout == nil {
		return Message{}, errors.New("the HAR file has a SAMLRequest but no SAMLResponse was posted: " +
			"the login stopped at the IdP, or the recording ended early; look at the IdP's page and log")
	}
	return Message{}, cmp.Or(logout, fmt.Errorf("none of the HAR file's %d requests posts a SAMLResponse; "+
		"turn on \"Preserve log\", sign in again, and export without sanitizing", len(har.Log.Entries)))
}

// form returns the posted fields.
// It prefers the body as it was sent, since browsers disagree on whether params are URL-encoded.
func (h harRequest) form() form {
	if f := parseForm(h.PostData.Text); f.isSAML() {
		return f
	}
	var f form
	for _, param := range h.PostData.Params {
		f.set(param.Name, param.Value)
	}
	// The response shows which it is, unless it has no character that needs an escape.
	if !strings.ContainsAny(f.response, "+/=") && !strings.ContainsAny(f.relayState, "/:? ") {
		f.relayState = unescape(f.relayState)
	}
	return f
}
