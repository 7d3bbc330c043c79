package assertion

import (
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

func TestConditionsOfAnUnknownType(t *testing.T) {
	var cases []refusedCase
	for _, tag := range []string{"Conditions", "AudienceRestriction", "OneTimeUse", "ProxyRestriction"} {
		typed := func(xsiType string) change {
			return issued(func(assertion *etree.Element) {
				insert("./Conditions", `<saml:OneTimeUse/>`)(assertion)
				insert("./Conditions", `<saml:ProxyRestriction/>`)(assertion)
				el := assertion.FindElement(".//" + tag)
				el.CreateAttr("xmlns:other", "urn:other")
				el.CreateAttr("xmlns:i", xsiNS)
				el.CreateAttr("i:type", xsiType)
			})
		}
		for _, unknown := range []string{"other:Narrower", "other:" + tag + "Type", tag + "Type", "saml:Narrower"} {
			cases = append(cases, refusedCase{
				name:   tag + " as " + unknown,
				base:   typed("saml:" + tag + "Type"),
				change: typed(unknown),
				code:   refusal.MalformedResponse,
				detail: unknown,
			})
		}
	}
	runRefused(t, cases)
}

func TestEmptyWindow(t *testing.T) {
	var cases []refusedCase
	for _, path := range []string{"./Conditions", ".//SubjectConfirmationData"} {
		lasting := func(length time.Duration) change {
			return issued(func(assertion *etree.Element) {
				set(path, "NotBefore", stamp(now))(assertion)
				set(path, "NotOnOrAfter", stamp(now.Add(length)))(assertion)
			})
		}
		for _, length := range []time.Duration{0, -time.Minute} {
			cases = append(cases, refusedCase{
				name:   path + " for " + length.String(),
				base:   lasting(time.Millisecond),
				change: lasting(length),
				code:   refusal.MalformedResponse,
				detail: "before its NotOnOrAfter",
			})
		}
	}
	runRefused(t, cases)
}
