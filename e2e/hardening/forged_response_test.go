package hardening

import (
	"encoding/base64"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scripted"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// unsignedCopyForRoot is an assertion as a forger would want it.
func unsignedCopyForRoot(assertion *etree.Element) *etree.Element {
	forged := assertion.Copy()
	forged.RemoveChild(forged.SelectElement("Signature"))
	forged.FindElement(".//NameID").SetText("root@example.com")
	return forged
}

func TestForgedResponses(t *testing.T) {
	s := scripted.New(programs.NewNode(t))
	s.Start()
	type response = testidp.Response
	afterSigning := func(change func(root, assertion *etree.Element)) func(*response) {
		return func(r *response) {
			r.AfterResponseSigned = func(root *etree.Element) { change(root, root.SelectElement("Assertion")) }
		}
	}
	for _, test := range []struct {
		name   string
		status int
		code   string
		forge  func(*response)
		prolog string
	}{
		{name: "unsigned", status: 403, code: "invalid_signature", forge: func(r *response) { r.SignAssertion = false }},
		{
			name:   "altered",
			status: 403,
			code:   "invalid_signature",
			forge: afterSigning(func(_, assertion *etree.Element) {
				assertion.FindElement(".//NameID").SetText("root@example.com")
			}),
		},
		{
			name:   "another key",
			status: 403,
			code:   "invalid_signature",
			forge:  func(r *response) { r.Signing.Key = testidp.OtherKey() },
		},
		{
			name:   "wrapped",
			status: 400,
			code:   "malformed_response",
			forge: afterSigning(func(root, assertion *etree.Element) {
				root.AddChild(unsignedCopyForRoot(assertion))
				root.CreateElement("samlp:Extensions").AddChild(assertion)
			}),
		},
		{
			name:   "duplicated",
			status: 400,
			code:   "malformed_response",
			forge: afterSigning(func(root, assertion *etree.Element) {
				forged := unsignedCopyForRoot(assertion)
				forged.CreateAttr("ID", "_forged")
				root.InsertChildAt(assertion.Index(), forged)
			}),
		},
		{
			name:   "comment in NameID",
			status: 400,
			code:   "malformed_response",
			forge: afterSigning(func(_, assertion *etree.Element) {
				name := assertion.FindElement(".//NameID")
				name.SetText("alice@example.co")
				name.CreateComment("")
				name.CreateText("m")
			}),
		},
		{
			name:   "DOCTYPE",
			status: 400,
			code:   "malformed_response",
			forge:  func(*response) {},
			prolog: `<!DOCTYPE r [<!ENTITY e "root">]>`,
		},
		{name: "audience", status: 403, code: "wrong_audience", forge: func(r *response) { r.Audience += "/" }},
		{
			name:   "recipient",
			status: 403,
			code:   "wrong_recipient",
			forge:  func(r *response) { r.Recipient = "https://other.test/acs" },
		},
		{name: "issuer", status: 403, code: "wrong_issuer", forge: func(r *response) { r.Issuer = "https://other.test/" }},
		{
			name:   "expired",
			status: 403,
			code:   "expired",
			forge: func(r *response) {
				then := time.Now().Add(-time.Hour)
				r.IssueInstant = then
				r.NotBefore = then
				r.NotOnOrAfter = then.Add(5 * time.Minute)
			},
		},
		{
			name:   "unknown request",
			status: 403,
			code:   "unknown_request",
			forge:  func(r *response) { r.InResponseTo = "_never-sent" },
		},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := s.Client()
			honest, relayState := s.Begin(t, c)
			forged := *honest
			test.forge(&forged)
			form := url.Values{
				"SAMLResponse": {base64.StdEncoding.EncodeToString(append([]byte(test.prolog), forged.XML()...))},
				"RelayState":   {relayState},
			}
			expect.Code(t, c.Follow(c.Post(honest.Recipient, form)), test.status, test.code)
			expect.Code(t, c.Fetch(s.URL+"/"), 401, "login_required")
			programs.ParseEcho(t, c.Deliver(honest, relayState).Body).Has(t, "X-User", "alice@example.com")
		})
	}

	t.Run("replayed", func(t *testing.T) {
		c := s.Client()
		honest, relayState := s.Begin(t, c)
		programs.ParseEcho(t, c.Deliver(honest, relayState).Body).Has(t, "X-User", "alice@example.com")
		expect.Code(t, c.Deliver(honest, relayState), 403, "replayed")
	})

	t.Run("replayed concurrently", func(t *testing.T) {
		honest := s.Response(time.Now())
		form := honest.Form("")
		replies := make([]testclient.Reply, 8)
		var posts sync.WaitGroup
		for i := range replies {
			posts.Go(func() {
				c := s.Client()
				replies[i] = c.Follow(c.Post(honest.Recipient, form))
			})
		}
		posts.Wait()
		accepted := 0
		for _, reply := range replies {
			if reply.Status == 200 {
				accepted++
			} else {
				expect.Code(t, reply, 403, "replayed")
			}
		}
		if accepted != 1 {
			t.Errorf("%d posts were accepted, want one", accepted)
		}
	})

	t.Run("another browser", func(t *testing.T) {
		owner, other := s.Client(), s.Client()
		honest, relayState := s.Begin(t, owner)
		s.Begin(t, other)
		finish := other.Post(honest.Recipient, honest.Form(relayState))
		expect.Code(t, other.Follow(finish), 403, "unknown_request")
		expect.Code(t, other.Fetch(s.URL+"/"), 401, "login_required")
		programs.ParseEcho(t, owner.Follow(finish).Body).Has(t, "X-User", "alice@example.com")
	})

	t.Run("outside RelayState", func(t *testing.T) {
		landing := func(relayState string) string {
			reply := s.Client().Deliver(s.Response(time.Now()), relayState)
			programs.ParseEcho(t, reply.Body)
			return strings.TrimPrefix(reply.URL, s.URL)
		}
		if got := landing(s.URL + "/inside"); got != "/inside" {
			t.Errorf("a link of our own led to %s", got)
		}
		for _, outside := range []string{
			"https://outside.test/x",
			"//outside.test/x",
			`/\outside.test/x`,
			"/\t/outside.test/x",
			s.URL + "@outside.test/x",
			s.URL + ".outside.test/x",
			"javascript:alert(1)",
		} {
			if got := landing(outside); got != "/" {
				t.Errorf("%q led to %s, want /", outside, got)
			}
		}
	})
}
