package assertion

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/beevik/etree"
	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// statusSentences tell the visitor what a status of Core §3.2.2.2 means.
var statusSentences = map[string]string{
	saml.StatusRequester:           "It did not accept this site’s request.",
	saml.StatusResponder:           "It reported a problem on its side.",
	saml.StatusVersionMismatch:     "It does not speak this site’s version of SAML.",
	saml.StatusAuthnFailed:         "It could not confirm who you are.",
	saml.StatusRequestDenied:       "It denied the request. You may not be assigned to this application.",
	saml.StatusUnknownPrincipal:    "It does not know your account.",
	saml.StatusNoAuthnContext:      "It cannot sign you in the way this site asks for.",
	saml.StatusNoPassive:           "It needs you to sign in there first.",
	saml.StatusInvalidNameIDPolicy: "It cannot identify you the way this site asks for.",
	saml.StatusRequestUnsupported:  "It does not support this site’s request.",
}

// statusRemedies replace the general one of idp_error for some sub-statuses.
var statusRemedies = map[string]string{
	saml.StatusInvalidNameIDPolicy: "Have the IdP issue the requested NameID format, or remove `name_id_format`.",
	saml.StatusNoAuthnContext:      "Ask in `authn_context` for a class that the IdP offers this user.",
}

type status struct{ code, subCode, message string }

func readStatus(response *etree.Element) (status, error) {
	el, err := required(response, protocolNS, "Status")
	if err != nil {
		return status{}, err
	}
	code, err := required(el, protocolNS, "StatusCode")
	if err != nil {
		return status{}, err
	}
	return status{
		code:    trimmedAttr(code, "Value"),
		subCode: trimmedAttr(descend(code, protocolNS, "StatusCode"), "Value"),
		message: trimmedText(descend(el, protocolNS, "StatusMessage")),
	}, nil
}

// checkStatus refuses any status but Success (Core §3.2.2.2). Anyone can post
// an unsigned error, so its text reaches the log but never the page.
func (m *message) checkStatus(response *etree.Element, signed bool) error {
	s, err := readStatus(response)
	if err != nil {
		return err
	}
	if s.code == saml.StatusSuccess {
		m.notes.passed("status", "Success")
		return nil
	}
	origin := "an unsigned"
	public := cmp.Or(statusSentences[s.subCode], statusSentences[s.code])
	if signed {
		origin = "a signed"
		if s.message != "" {
			public = strings.TrimSpace(fmt.Sprintf("%s It said: “%.300s”", public, s.message))
		}
	}
	return refusal.New(refusal.IdPError,
		"expected Success, got %s Response with status %.200q, sub-status %.200q and message %.600q",
		origin, s.code, s.subCode, s.message).
		Tell(public).Fix(statusRemedies[s.subCode])
}
