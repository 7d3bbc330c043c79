package assertion

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// deliverLogouts has the IdP send a LogoutRequest and a LogoutResponse to destination, in both
// bindings and after e, if that is not nil. It returns the four outcomes.
func deliverLogouts(l *login, destination string, e edit) (errs []error) {
	for _, m := range []*testidp.Logout{
		l.idp.LogoutRequest(destination, l.NameID, now),
		l.idp.LogoutResponse(destination, "_ours", now),
	} {
		m.BeforeSigned = e
		_, redirectErr := l.v.VerifyRedirectLogout(m.Query(), now)
		_, postErr := l.v.VerifyPostLogout(m.Form(), now)
		errs = append(errs, redirectErr, postErr)
	}
	return errs
}

func TestDestinationAndRecipientAreURLs(t *testing.T) {
	const plain = "https://kiosk.example/saml/acs"
	for _, test := range []struct {
		a, b string
		same bool
	}{
		{a: plain, b: "https://kiosk.example:443/saml/acs", same: true},
		{a: plain, b: "HTTPS://Kiosk.EXAMPLE:443/saml/acs", same: true},
		{a: "http://localhost/acs?x=1", b: "http://localhost:80/acs?x=1", same: true},
		{a: "https://[::a]/acs", b: "https://[::A]:443/acs", same: true},
		{a: "https://a.example:8443/acs", b: "https://A.example:8443/acs", same: true},

		{a: plain, b: "https://kiosk.example:80/saml/acs"},
		{a: plain, b: "https://kiosk.example:8443/saml/acs"},
		{a: plain, b: "http://kiosk.example:443/saml/acs"},
		{a: plain, b: "http://kiosk.example/saml/acs"},
		{a: plain, b: "https://kiosk.example./saml/acs"},
		{a: plain, b: "https://\u212aiosk.example/saml/acs"},
		{a: plain, b: "https://user@kiosk.example/saml/acs"},
		{a: plain, b: "https://kiosk.example/SAML/acs"},
		{a: plain, b: "https://kiosk.example/saml/%61cs"},
		{a: plain, b: "https://kiosk.example/saml/./acs"},
		{a: plain, b: plain + "/"},
		{a: plain, b: plain + "?"},
		{a: plain, b: plain + "#"},
		{a: plain, b: plain + ":443"},
		{a: "https://a.example:8443/acs", b: "https://a.example:8443:443/acs"},
		{a: "https://a.example?X", b: "https://a.example?x"},
	} {
		want := refusal.WrongRecipient
		if test.same {
			want = ""
		}
		for ours, theirs := range map[string]string{test.a: test.b, test.b: test.a} {
			l := newLogin()
			l.v.ACSURL = ours
			l.v.SLOURL = ours
			l.Destination = theirs
			l.Recipient = ours
			_, destinationErr := l.verify()
			l.Destination = ours
			l.Recipient = theirs
			_, recipientErr := l.verify()
			for _, err := range append(deliverLogouts(l, theirs, nil), destinationErr, recipientErr) {
				testenv.Equal(t, theirs+" at "+ours, refusal.CodeOf(err), want)
			}
		}
	}
}

func TestAudienceIsNoURL(t *testing.T) {
	l := newLogin()
	l.Audience = "https://app.example.com:443/saml/corp/metadata"
	_, err := l.verify()
	wantRefusal(t, err, refusal.WrongAudience, l.Audience)
}

func TestIssuerFormat(t *testing.T) {
	for format, want := range map[string]refusal.Code{
		entityFormat:             "",
		" " + entityFormat + " ": "",
		testidp.Email:            refusal.WrongIssuer,
		testidp.Unspecified:      refusal.WrongIssuer,
	} {
		setFormat := set("./Issuer", "Format", format)
		errs := deliverLogouts(newLogin(), sloURL, setFormat)
		for _, c := range []change{issued(setFormat), tampered(setFormat)} {
			l := newLogin()
			c(l)
			_, err := l.verify()
			errs = append(errs, err)
		}
		for _, err := range errs {
			testenv.Equal(t, format, refusal.CodeOf(err), want)
		}
	}
}
