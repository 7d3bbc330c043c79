package assertion

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const (
	entityID = "https://app.example.com/saml/corp/metadata"
	acsURL   = "https://app.example.com/saml/corp/acs"
	sloURL   = "https://app.example.com/saml/corp/slo"
	alice    = "alice@example.com"
	skew     = 3 * time.Minute
)

var now = time.Date(2030, 5, 6, 7, 8, 9, 0, time.UTC)

// login is a response and the verifier that it is meant for.
type login struct {
	*testidp.Response
	idp *testidp.IdP
	v   *Verifier
	// rewrite changes the finished bytes.
	rewrite func(string) string
}

func newLogin() *login {
	p := testidp.New("https://idp.example.com", "https://idp.example.com/sso")
	r := p.Response(entityID, acsURL, now).With("groups", "staff", "admins-eu")
	r.InResponseTo = "_request"
	return &login{
		Response: r,
		idp:      p,
		v: &Verifier{
			EntityID:  entityID,
			ACSURL:    acsURL,
			SLOURL:    sloURL,
			IdP:       p.Metadata(),
			Keys:      []keys.Pair{testidp.SPKey()},
			ClockSkew: skew,
		},
	}
}

func (l *login) bytes() []byte {
	if l.rewrite != nil {
		return []byte(l.rewrite(string(l.XML())))
	}
	return l.XML()
}

func (l *login) verify() (*Assertion, error) { return l.v.Verify(l.bytes(), now) }

func (l *login) accepted(t testing.TB) *Assertion {
	t.Helper()
	a, err := l.verify()
	if err != nil {
		t.Fatalf("refused: %v", err)
	}
	return a
}

// useKey signs with key, and publishes it after others.
func (l *login) useKey(key testidp.Key, others ...testidp.Key) {
	l.idp.Key = key
	l.idp.ExtraKeys = others
	l.Signing.Key = key
	l.v.IdP = l.idp.Metadata()
}

func (l *login) replace(old, with string) {
	l.rewrite = func(xml string) string { return strings.Replace(xml, old, with, 1) }
}

// change is one difference from a good login.
type change = func(*login)

func signResponseOnly(l *login) {
	l.SignResponse = true
	l.SignAssertion = false
}
func signBoth(l *login) { l.SignResponse = true }
func encrypt(l *login)  { l.EncryptAssertion = true }

func all(changes ...change) change {
	return func(l *login) {
		for _, c := range changes {
			c(l)
		}
	}
}

// edit is one difference in a tree.
type edit = func(*etree.Element)

// issued has the IdP itself make the edit to the assertion, and sign it.
func issued(e edit) change { return func(l *login) { l.BeforeAssertionSigned = e } }

// tampered makes the edit to the finished Response.
func tampered(e edit) change { return func(l *login) { l.AfterResponseSigned = e } }

func set(path, name, value string) edit {
	return func(el *etree.Element) { el.FindElement(path).CreateAttr(name, value) }
}

func unset(path, name string) edit {
	return func(el *etree.Element) { el.FindElement(path).RemoveAttr(name) }
}

func setText(path, text string) edit {
	return func(el *etree.Element) { el.FindElement(path).SetText(text) }
}

func remove(path string) edit {
	return func(el *etree.Element) {
		found := el.FindElement(path)
		found.Parent().RemoveChild(found)
	}
}

func repeat(path string) edit {
	return func(el *etree.Element) {
		found := el.FindElement(path)
		found.Parent().InsertChildAt(found.Index(), found.Copy())
	}
}

func insert(path, xml string) edit {
	return func(el *etree.Element) { el.FindElement(path).AddChild(testidp.Parse([]byte(xml))) }
}

// refusedCase is a login that is refused, and whose twin, with only base applied, passes.
type refusedCase struct {
	name         string
	base, change change
	code         refusal.Code
	detail       string
}

func runRefused(t *testing.T, cases []refusedCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			l := newLogin()
			if c.base != nil {
				c.base(l)
			}
			l.accepted(t)
			c.change(l)
			a, err := l.verify()
			if a != nil {
				t.Errorf("got the assertion %+v", a)
			}
			wantRefusal(t, err, c.code, c.detail)
		})
	}
}

func wantRefusal(t testing.TB, err error, code refusal.Code, detail string) {
	t.Helper()
	e, ok := errors.AsType[*refusal.Error](err)
	if !ok || e.Code != code || !strings.Contains(e.Detail, detail) {
		t.Fatalf("got %v, want %s with %q", err, code, detail)
	}
	if e.Public != "" && code != refusal.IdPError {
		t.Errorf("the visitor is told %q", e.Public)
	}
	if strings.Contains(e.Detail, "<saml") {
		t.Errorf("the detail holds XML: %s", e.Detail)
	}
}
