package assertion

import (
	"encoding/base64"
	"errors"
	"math/rand/v2"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/beevik/etree"
	"github.com/crewjam/saml"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// crewjam returns that library's own check of l's responses.
func crewjam(l *login) func(xml []byte) error {
	acs := url.URL{Opaque: acsURL}
	sp := saml.ServiceProvider{
		EntityID:                entityID,
		AcsURL:                  acs,
		Clock:                   dsig.NewFakeClockAt(now),
		RejectUnknownConditions: true,
		IDPMetadata:             &saml.EntityDescriptor{EntityID: l.Issuer},
		IDPCertificate:          new(base64.StdEncoding.EncodeToString(l.idp.Key.Cert.Raw)),
	}
	return func(xml []byte) error {
		_, err := sp.ParseXMLResponse(xml, []string{l.InResponseTo}, acs)
		if invalid, ok := errors.AsType[*saml.InvalidResponseError](err); ok {
			return invalid.PrivateErr
		}
		return err
	}
}

// wherever makes e to each element at path, of which an earlier edit may have left none.
func wherever(path string, e edit) edit {
	return func(root *etree.Element) {
		for _, el := range root.FindElements(path) {
			e(el)
		}
	}
}

func profileEdit(r *rand.Rand) edit {
	name := func(ours string) string {
		return pick(r, ours, ours, ours+"/", ours[:len(ours)-1], "https://other.example", "")
	}
	restriction := `<saml:AudienceRestriction>`
	for range r.IntN(3) {
		restriction += `<saml:Audience>` + name(entityID) + `</saml:Audience>`
	}
	return pick(r,
		set(".", "Version", pick(r, "2.0", "2.1", "1.1", "")),
		wherever("./Issuer", setText(".", name("https://idp.example.com"))),
		wherever(".//Audience", setText(".", name(entityID))),
		wherever("./Conditions", insert(".", restriction+`</saml:AudienceRestriction>`)),
		wherever("./Conditions", insert(".",
			pick(r, `<saml:OneTimeUse/>`, `<saml:ProxyRestriction/>`, `<saml:Condition/>`, `<x:OneTimeUse xmlns:x="urn:x"/>`,
				`<saml:ProxyRestriction><saml:Audience>`+entityID+`</saml:Audience></saml:ProxyRestriction>`))),
		wherever(pick(r, ".//AudienceRestriction", ".//Audience", "./AuthnStatement"), set(".", "xmlns:saml", "urn:other")),
		wherever(pick(r, "./Issuer", "./Conditions", ".//AudienceRestriction", ".//Audience", "./AuthnStatement",
			".//SubjectConfirmationData"), remove(".")),
		wherever(pick(r, "./Conditions", ".//SubjectConfirmationData"),
			set(".", pick(r, "NotBefore", "NotOnOrAfter"),
				stamp(now.Add(pick[time.Duration](r, -10, -1, 1, 10)*time.Minute)))),
		wherever(".//SubjectConfirmationData", set(".", "Recipient", name(acsURL))),
	)
}

// The IdP signs assertions that break the profile's rules in random ways, and both must accept the same ones.
func TestProfileAgainstCrewjam(t *testing.T) {
	testenv.Slow(t)
	verdicts := map[refusal.Code]int{}
	for seed := range uint64(300) {
		r := rand.New(rand.NewPCG(seed, 2))
		l := newLogin()
		l.BeforeAssertionSigned = func(assertion *etree.Element) {
			for range 1 + r.IntN(2) {
				profileEdit(r)(assertion)
			}
		}
		xml := l.XML()
		_, ours := l.v.Verify(xml, now)
		theirs := crewjam(l)(xml)
		emptyWindow := ours != nil && strings.Contains(ours.Error(), "before its NotOnOrAfter") // which only we refuse
		if (ours == nil) != (theirs == nil) && !emptyWindow {
			t.Errorf("seed %d: we say %v, and crewjam/saml says %v, of\n%s", seed, ours, theirs, xml)
		}
		verdicts[refusal.CodeOf(ours)]++
	}
	for _, code := range []refusal.Code{
		"", refusal.WrongIssuer, refusal.WrongAudience, refusal.WrongRecipient,
		refusal.Expired, refusal.NotYetValid, refusal.MalformedResponse,
	} {
		if verdicts[code] == 0 {
			t.Errorf("no assertion got the verdict %q: %v", code, verdicts)
		}
	}
}
