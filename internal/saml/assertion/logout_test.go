package assertion

import (
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/beevik/etree"
	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// inBothBindings runs test for Redirect and for POST. deliver verifies a message in that binding.
func inBothBindings(
	t *testing.T, test func(t *testing.T, l *login, binding string, deliver func(*testidp.Logout) (*Logout, error)),
) {
	t.Run("Redirect", func(t *testing.T) {
		l := newLogin()
		test(t, l, idp.Redirect, func(m *testidp.Logout) (*Logout, error) {
			return l.v.VerifyRedirectLogout("tenant=1&"+m.Query(), now)
		})
	})
	t.Run("POST", func(t *testing.T) {
		l := newLogin()
		test(t, l, idp.POST, func(m *testidp.Logout) (*Logout, error) { return l.v.VerifyPostLogout(m.Form(), now) })
	})
}

func TestLogoutRequest(t *testing.T) {
	inBothBindings(t, func(t *testing.T, l *login, binding string, deliver func(*testidp.Logout) (*Logout, error)) {
		name := testidp.NameID{Value: "a", Format: testidp.Persistent, NameQualifier: "q", SPNameQualifier: "s"}
		for _, key := range []testidp.Key{testidp.DefaultKey(), testidp.ECDSAKey()} {
			l.useKey(key, testidp.OtherKey())
			m := l.idp.LogoutRequest(sloURL, name, now, "one", "two")
			m.RelayState = "a b&c=é+"
			want := &Logout{
				ID:             m.ID,
				RelayState:     m.RelayState,
				Binding:        binding,
				NameID:         NameID(name),
				SessionIndexes: []string{"one", "two"},
				IssueInstant:   now,
				UsableUntil:    now.Add(MaxLogoutAge + MaxClockSkew),
			}
			if got, err := deliver(m); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("got %+v, %v", got, err)
			}

			m.NotOnOrAfter = now.Add(time.Minute)
			want.UsableUntil = now.Add(time.Minute + MaxClockSkew)
			m.BeforeSigned = func(el *etree.Element) {
				testidp.Encryption{To: testidp.SPKey().Cert}.Replace(el.SelectElement("NameID"), "saml:EncryptedID")
			}
			if got, err := deliver(m); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("encrypted: got %+v, %v", got, err)
			}
		}
	})
}

func TestLogoutResponse(t *testing.T) {
	inBothBindings(t, func(t *testing.T, l *login, _ string, deliver func(*testidp.Logout) (*Logout, error)) {
		for _, c := range []struct {
			status, subStatus string
			unsigned, success bool
		}{
			{status: saml.StatusSuccess, success: true},
			{status: saml.StatusSuccess, unsigned: true, success: true},
			{status: saml.StatusSuccess, subStatus: saml.StatusPartialLogout},
			{status: saml.StatusResponder},
		} {
			m := l.idp.LogoutResponse(sloURL, "_ours", now)
			m.Status = c.status
			m.SubStatus = c.subStatus
			m.Unsigned = c.unsigned
			got, err := deliver(m)
			if err != nil || !got.IsResponse || got.InResponseTo != "_ours" || got.Success != c.success ||
				got.Status != strings.TrimSpace(c.status+" "+c.subStatus) {
				t.Errorf("%+v: got %+v, %v", c, got, err)
			}
		}
	})
}

func TestLogoutRefusals(t *testing.T) {
	type message = testidp.Logout
	for _, c := range []struct {
		name     string
		response bool
		change   func(*message)
		code     refusal.Code
		detail   string
	}{
		{
			name:   "unsigned",
			change: func(m *message) { m.Unsigned = true },
			code:   refusal.InvalidSignature,
			detail: "unsigned",
		},
		{
			name:   "other key",
			change: func(m *message) { m.Signing.Key = testidp.OtherKey() },
			code:   refusal.InvalidSignature,
			detail: "no key",
		},
		{
			name:     "response by another key",
			response: true,
			change:   func(m *message) { m.Signing.Key = testidp.OtherKey() },
			code:     refusal.InvalidSignature,
			detail:   "no key",
		},
		{
			name:   "SHA-1",
			change: func(m *message) { m.Signing.Hash = crypto.SHA1 },
			code:   refusal.WeakCrypto,
			detail: "rsa-sha1",
		},
		{
			name:   "issuer",
			change: func(m *message) { m.Issuer = "urn:other" },
			code:   refusal.WrongIssuer,
			detail: "urn:other",
		},
		{
			name:     "no issuer",
			response: true,
			change:   func(m *message) { m.Issuer = "" },
			code:     refusal.WrongIssuer,
			detail:   `got ""`,
		},
		{
			name:   "destination",
			change: func(m *message) { m.Destination = acsURL },
			code:   refusal.WrongRecipient,
			detail: acsURL,
		},
		{
			name:   "no destination",
			change: func(m *message) { m.Destination = "" },
			code:   refusal.WrongRecipient,
			detail: `got ""`,
		},
		{
			name:   "old",
			change: func(m *message) { m.IssueInstant = now.Add(-MaxLogoutAge - skew) },
			code:   refusal.Expired,
			detail: "18m0s",
		},
		{
			name:   "ended",
			change: func(m *message) { m.NotOnOrAfter = now.Add(-skew) },
			code:   refusal.Expired,
			detail: "NotOnOrAfter",
		},
		{
			name:   "early",
			change: func(m *message) { m.IssueInstant = now.Add(time.Hour) },
			code:   refusal.NotYetValid,
			detail: "1h0m0s",
		},
		{
			name:   "no NameID",
			change: func(m *message) { m.NameID.Value = "" },
			code:   refusal.MalformedResponse,
			detail: "a NameID",
		},
		{
			name:   "two NameIDs",
			change: func(m *message) { m.BeforeSigned = repeat("./NameID") },
			code:   refusal.MalformedResponse,
			detail: "got 2",
		},
		{
			name: "comment",
			change: func(m *message) {
				m.BeforeSigned = func(el *etree.Element) { el.SelectElement("NameID").CreateComment("") }
			},
			code:   refusal.MalformedResponse,
			detail: "only text",
		},
		{
			name:     "no status",
			response: true,
			change:   func(m *message) { m.BeforeSigned = remove("./Status") },
			code:     refusal.MalformedResponse,
			detail:   "Status",
		},
		{
			name:     "request posing as a response",
			response: true,
			change: func(m *message) {
				m.Unsigned = true
				m.BeforeSigned = func(el *etree.Element) { el.Tag = "LogoutRequest" }
			},
			code:   refusal.MalformedResponse,
			detail: "LogoutRequest",
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			inBothBindings(t, func(t *testing.T, l *login, _ string, deliver func(*message) (*Logout, error)) {
				m := l.idp.LogoutRequest(sloURL, l.NameID, now)
				if c.response {
					m = l.idp.LogoutResponse(sloURL, "_ours", now)
				}
				if _, err := deliver(m); err != nil {
					t.Fatalf("the twin is refused: %v", err)
				}
				c.change(m)
				_, err := deliver(m)
				wantRefusal(t, err, c.code, c.detail)
				if UnknownKey(err) != (c.detail == "no key") {
					t.Errorf("UnknownKey is wrong about %v", err)
				}
			})
		})
	}
}

func TestAlteredLogout(t *testing.T) {
	l := newLogin()
	m := l.idp.LogoutRequest(sloURL, l.NameID, now)
	m.RelayState = "ours"
	query := m.Query()
	if _, err := l.v.VerifyRedirectLogout(query, now); err != nil {
		t.Fatal(err)
	}
	_, signature, _ := strings.Cut(query, "&")
	m.NameID.Value = "bob"
	other, _, _ := strings.Cut(m.Query(), "&")
	response := l.idp.LogoutResponse(sloURL, "_ours", now)
	unfinished, _, _ := strings.Cut(response.Query(), "&Signature=")
	response.Unsigned = true

	const forged, bad = refusal.InvalidSignature, refusal.MalformedResponse
	for _, c := range []struct {
		query  string
		code   refusal.Code
		detail string
	}{
		{query: other + "&" + signature, code: forged, detail: "no key"},
		{query: strings.Replace(query, "=ours", "=theirs", 1), code: forged, detail: "no key"},
		{query: strings.Replace(query, "&RelayState=ours", "", 1), code: forged, detail: "no key"},
		{query: strings.Replace(query, "rsa-sha256", "dsa-sha256", 1), code: forged, detail: "dsa-sha256"},
		{query: strings.Replace(query, "SigAlg=", "SigAlg=%z", 1), code: forged, detail: "SigAlg"},
		{query: query + "!", code: forged, detail: "base64"},
		{query: unfinished, code: forged, detail: "no key"},
		{query: response.Query() + "&Signature=AAAA", code: forged, detail: "algorithm"},
		{query: query + "&" + other, code: bad, detail: "one SAMLRequest"},
		{query: query + "&RelayState=theirs", code: bad, detail: "one RelayState"},
		{query: query + "&SAMLResponse=x", code: bad, detail: "both or neither"},
		{query: "", code: bad, detail: "both or neither"},
		{query: response.Query() + "&RelayState=%z", code: bad, detail: "RelayState"},
		{query: "SAMLResponse=%z", code: bad, detail: "escape"},
		{query: "SAMLResponse=!", code: bad, detail: "base64"},
		{query: "SAMLResponse=AAAA", code: bad, detail: "deflated"},
	} {
		_, err := l.v.VerifyRedirectLogout(c.query, now)
		wantRefusal(t, err, c.code, c.detail)
	}

	form := m.Form()
	form.Add("SAMLRequest", "x")
	_, err := l.v.VerifyPostLogout(form, now)
	wantRefusal(t, err, bad, "one SAMLRequest")
	m.AfterSigned = setText("./NameID", "carol")
	_, err = l.v.VerifyPostLogout(m.Form(), now)
	wantRefusal(t, err, forged, "does not")
}

func TestQueryIsVerifiedAsSent(t *testing.T) {
	l := newLogin()
	m := l.idp.LogoutRequest(sloURL, l.NameID, now)
	m.Unsigned = true
	message := strings.NewReplacer("%2F", "%2f", "%2B", "+").Replace(m.Query())
	algorithm := "SigAlg=http%3a%2f%2fwww.w3.org%2f2001%2f04%2fxmldsig-more%23rsa-sha256"
	digest := sha256.Sum256([]byte(message + "&RelayState=&" + algorithm))
	signature, err := l.idp.Key.Signer.Sign(rand.Reader, digest[:], crypto.SHA256)
	if err != nil {
		t.Fatal(err)
	}
	query := "Signature=" + url.QueryEscape(base64.StdEncoding.EncodeToString(signature)) + "&" + algorithm +
		"&RelayState=&" + message
	if got, err := l.v.VerifyRedirectLogout(query, now); err != nil || got.NameID.Value != alice {
		t.Errorf("got %+v, %v", got, err)
	}
}

func FuzzRedirectLogout(f *testing.F) {
	l := newLogin()
	request := l.idp.LogoutRequest(sloURL, l.NameID, now)
	response := l.idp.LogoutResponse(sloURL, "_ours", now)
	request.RelayState = "ours"
	response.Unsigned = true
	for _, seed := range []string{
		request.Query(),
		response.Query(),
		"SAMLRequest=&SigAlg=%&Signature",
		"SAMLResponse=AwA=",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, query string) {
		got, err := l.v.VerifyRedirectLogout(query, now)
		if refusal.CodeOf(err) == refusal.Internal {
			t.Fatal(err)
		}
		if err == nil && !got.IsResponse && (got.NameID.Value != alice || got.RelayState != "ours") {
			t.Fatalf("accepted %+v", got)
		}
	})
}
