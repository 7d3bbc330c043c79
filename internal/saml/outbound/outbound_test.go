package outbound

import (
	"bytes"
	"encoding/base64"
	"encoding/xml"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

var (
	now  = time.Date(2030, 5, 6, 7, 8, 9, 0, time.FixedZone("", 7200))
	name = assertion.NameID{
		Value:           " Zoë\r\n<&> ",
		Format:          testidp.Persistent,
		NameQualifier:   "a\tb",
		SPNameQualifier: "sp",
		SPProvidedID:    "p",
	}
	login = Login{ID: "_login", RelayState: "a b&c=é", ForceAuthn: true, AuthnContexts: []string{"urn:a", "urn:b"}}
)

func newSender(postOnly bool) *Sender {
	p := testidp.New("https://idp.example.com", "https://idp.example.com/sso?idpid=a%2Fb&x=1")
	p.SLOURL = "https://idp.example.com/slo"
	p.SLOResponseURL = "https://idp.example.com/done"
	p.PostOnly = postOnly
	return &Sender{
		EntityID: "https://app.example.com/metadata?a&b",
		ACSURL:   "https://app.example.com/acs",
		SLOURL:   "https://app.example.com/slo",
		Keys:     []keys.Pair{testidp.SPKey(), testidp.OtherSPKey()},
		IdP:      p.Metadata(),
	}
}

// reader takes what a Sender's method returns, and gives what the IdP sees.
type reader = func(Message, error) *testidp.Received

func inBothBindings(t *testing.T, test func(*testing.T, *Sender, reader)) {
	for binding, postOnly := range map[string]bool{"Redirect": false, "POST": true} {
		t.Run(binding, func(t *testing.T) {
			s := newSender(postOnly)
			test(t, s, func(m Message, err error) *testidp.Received {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
				got, err := testidp.Read(m.URL, m.Form)
				if err != nil {
					t.Fatal(err)
				}
				if got.Binding != s.IdP.SSO.Binding || got.Issuer != s.EntityID || got.Destination == "" ||
					!strings.HasPrefix(m.URL, got.Destination) {
					t.Errorf("sent to %s: %s", m.URL, got.XML)
				}
				return got
			})
		})
	}
}

func wantSigned(t *testing.T, got *testidp.Received) {
	t.Helper()
	if err := got.Verify(testidp.SPKey().Cert); err != nil {
		t.Errorf("the first key did not sign: %v", err)
	}
	if got.Verify(testidp.OtherSPKey().Cert) == nil {
		t.Error("the second key verifies too")
	}
}

func TestAuthnRequest(t *testing.T) {
	inBothBindings(t, func(t *testing.T, s *Sender, read reader) {
		got := read(s.AuthnRequest(Login{ID: "_plain"}, now))
		if got.Kind != "AuthnRequest" || got.ID != "_plain" || got.ACSURL != s.ACSURL || got.Destination != s.IdP.SSO.URL ||
			got.Signed || got.ForceAuthn {
			t.Errorf("got %s", got.XML)
		}
		root := testidp.Parse(got.XML)
		if root.FindElement("./RequestedAuthnContext") != nil || root.FindElement("./NameIDPolicy[@Format]") != nil {
			t.Errorf("a format or a context is requested: %s", got.XML)
		}

		s.SignRequests = true
		s.NameIDFormat = testidp.Persistent
		got = read(s.AuthnRequest(login, now))
		wantSigned(t, got)
		if got.RelayState != login.RelayState || !got.ForceAuthn || got.NameIDFormat != testidp.Persistent ||
			!slices.Equal(got.AuthnContexts, login.AuthnContexts) {
			t.Errorf("got %q with %s", got.RelayState, got.XML)
		}
	})
}

func TestLogoutRequest(t *testing.T) {
	inBothBindings(t, func(t *testing.T, s *Sender, read reader) {
		got := read(s.LogoutRequest("_out", name, "index", "state", now))
		wantSigned(t, got)
		if got.Kind != "LogoutRequest" || got.ID != "_out" || got.Destination != s.IdP.SLO.URL ||
			got.RelayState != "state" ||
			assertion.NameID(got.NameID) != name || !slices.Equal(got.SessionIndexes, []string{"index"}) {
			t.Errorf("got %s", got.XML)
		}
		got = read(s.LogoutRequest("_out", assertion.NameID{Value: "bare"}, "", "", now))
		if got.NameID != (testidp.NameID{Value: "bare"}) || got.SessionIndexes != nil {
			t.Errorf("something was invented: %s", got.XML)
		}
	})
}

func TestLogoutResponse(t *testing.T) {
	inBothBindings(t, func(t *testing.T, s *Sender, read reader) {
		long := strings.Repeat("x", 200)
		for success, status := range map[bool]string{true: saml.StatusSuccess, false: saml.StatusResponder} {
			got := read(s.LogoutResponse("_theirs", long, success, now))
			wantSigned(t, got)
			if got.Kind != "LogoutResponse" || got.InResponseTo != "_theirs" || got.Status != status ||
				got.RelayState != long || got.Destination != s.IdP.SLO.ResponseURL {
				t.Errorf("got %s", got.XML)
			}
		}
	})
}

func TestCannotSend(t *testing.T) {
	s := newSender(false)
	keyless := newSender(false)
	bare := newSender(false)
	keyless.Keys = nil
	keyless.SignRequests = true
	bare.IdP = &idp.Metadata{}
	want := func(cause string) func(Message, error) {
		return func(_ Message, err error) {
			t.Helper()
			if err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("got %v, want %q", err, cause)
			}
		}
	}
	long := strings.Repeat("x", 81)
	if _, err := s.AuthnRequest(Login{ID: "_a", RelayState: long[1:]}, now); err != nil {
		t.Error(err)
	}
	want("81 bytes")(s.AuthnRequest(Login{ID: "_a", RelayState: long}, now))
	want("81 bytes")(s.LogoutRequest("_a", name, "", long, now))
	want("no NameID")(s.LogoutRequest("_a", assertion.NameID{}, "", "", now))
	want("no key")(keyless.AuthnRequest(login, now))
	want("no single sign-on")(bare.AuthnRequest(login, now))
	want("no single logout")(bare.LogoutRequest("_a", name, "", "", now))
	want("no single logout")(bare.LogoutResponse("_a", "", true, now))
}

func TestConcurrentRequests(t *testing.T) {
	s := newSender(false)
	var wg sync.WaitGroup
	for i := range 50 {
		wg.Go(func() {
			id := strings.Repeat("_", i+1)
			m, _ := s.AuthnRequest(Login{ID: id}, now)
			if got, err := testidp.Read(m.URL, nil); err != nil || got.ID != id {
				t.Errorf("got %+v, %v", got, err)
			}
		})
	}
	wg.Wait()
}

func TestMetadata(t *testing.T) {
	s := newSender(false)
	s.IdP = nil
	s.SignRequests = true
	s.NameIDFormat = testidp.Email
	data, err := s.Metadata()
	if err != nil {
		t.Fatal(err)
	}
	if again, _ := s.Metadata(); !bytes.Equal(data, again) || !bytes.Contains(data, []byte("\n    <md:KeyDescriptor")) {
		t.Error("the metadata is not stable and indented")
	}
	var got saml.EntityDescriptor
	if err := xml.Unmarshal(data, &got); err != nil {
		t.Fatal(err)
	}
	role := got.SPSSODescriptors[0]
	if got.EntityID != s.EntityID || !got.ValidUntil.IsZero() || role.ValidUntil != nil || !*role.AuthnRequestsSigned ||
		role.NameIDFormats[0] != saml.EmailAddressNameIDFormat {
		t.Errorf("got %s", data)
	}
	var listed []string
	for _, key := range role.KeyDescriptors {
		listed = append(listed, key.Use+key.KeyInfo.X509Data.X509Certificates[0].Data)
	}
	for _, e := range role.SingleLogoutServices {
		listed = append(listed, e.Binding+e.Location)
	}
	for _, e := range role.AssertionConsumerServices {
		listed = append(listed, e.Binding+e.Location)
	}
	first := base64.StdEncoding.EncodeToString(s.Keys[0].Cert.Raw)
	second := base64.StdEncoding.EncodeToString(s.Keys[1].Cert.Raw)
	if want := []string{"signing" + second, "signing" + first, "encryption" + first,
		idp.Redirect + s.SLOURL, idp.POST + s.SLOURL, idp.POST + s.ACSURL}; !slices.Equal(listed, want) {
		t.Errorf("got %s", data)
	}
}

func TestAuthnRequestAllocatesLittle(t *testing.T) {
	inBothBindings(t, func(t *testing.T, s *Sender, read reader) {
		for _, s.SignRequests = range []bool{false, true} {
			read(s.AuthnRequest(login, now))
			const calls = 20
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			for range calls {
				if _, err := s.AuthnRequest(login, now); err != nil {
					t.Fatal(err)
				}
			}
			runtime.ReadMemStats(&after)
			limit := uint64(25_000)
			if s.SignRequests && s.IdP.SSO.Binding == idp.POST {
				limit = 75_000 // goxmldsig takes about 45 KB for an enveloped signature
			}
			if n := (after.TotalAlloc - before.TotalAlloc) / calls; n > limit {
				t.Errorf("signed %v: %d bytes a call", s.SignRequests, n)
			}
		}
	})
}

func BenchmarkAuthnRequest(b *testing.B) {
	for _, c := range []struct {
		name         string
		post, signed bool
	}{
		{name: "Redirect", post: false, signed: false},
		{name: "Redirect signed", post: false, signed: true},
		{name: "POST", post: true, signed: false},
		{name: "POST signed", post: true, signed: true},
	} {
		b.Run(c.name, func(b *testing.B) {
			s := newSender(c.post)
			s.SignRequests = c.signed
			b.ReportAllocs()
			for b.Loop() {
				if _, err := s.AuthnRequest(Login{ID: "_login", RelayState: "state"}, now); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
