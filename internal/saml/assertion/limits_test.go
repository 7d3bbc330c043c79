package assertion

import (
	"bytes"
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"net/url"
	"runtime"
	"strings"
	"testing"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func numbered(format string, n int) string {
	var all strings.Builder
	for i := range n {
		fmt.Fprintf(&all, format, i)
	}
	return all.String()
}

func allocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestLimits(t *testing.T) {
	times := strings.Repeat
	for _, c := range []struct {
		what  string
		limit int
		xml   func(n int) string
	}{
		{what: "bytes of XML", limit: MaxXML, xml: func(n int) string { return "<a/>" + times(" ", n-4) }},
		{what: "elements", limit: MaxElements, xml: func(n int) string { return "<a>" + times("<b></b>", n-1) + "</a>" }},
		{
			what:  "elements",
			limit: MaxElements,
			xml:   func(n int) string { return "<a>" + times("<![CDATA[<b>]]>", n-1) + "</a>" },
		},
		{
			what:  "XML attributes",
			limit: MaxAttributes,
			xml: func(n int) string {
				return "<a" + numbered(` a%d=""`, n%10) + ">" + times("<b"+numbered(` a%d=""`, 10)+"/>", n/10) + "</a>"
			},
		},
		{what: "comments", limit: MaxComments, xml: func(n int) string { return "<a>" + times("<!--><b>-->", n) + "</a>" }},
		{what: "levels", limit: MaxDepth, xml: func(n int) string { return times(`<a b="/>">`, n) + times("</a>", n) }},
		{
			what:  "attributes on an element",
			limit: MaxElementAttributes,
			xml:   func(n int) string { return "<a" + numbered(` a%d='">'`, n) + "/>" },
		},
		{
			what:  "namespace declarations",
			limit: MaxNamespaces,
			xml: func(n int) string {
				return "<a" + numbered(` xmlns:a%d="u"`, n-1) + `><b xmlns = "u"/><b xmlns="u"/></a>`
			},
		},
		{what: "bytes in an XML name", limit: MaxName, xml: func(n int) string { return "<" + times("a", n) + "/>" }},
		{
			what:  "bytes in a namespace URI",
			limit: MaxName,
			xml:   func(n int) string { return `<a xmlns:a="` + times("u", n) + `"/>` },
		},
	} {
		t.Run(c.what, func(t *testing.T) {
			v := newLogin().v
			if _, err := v.newMessage(now).parser.parse([]byte(c.xml(c.limit)), nil); err != nil {
				t.Errorf("at the limit: %v", err)
			}
			past := []byte(c.xml(c.limit + 1))
			var err error
			if n := allocated(func() { _, err = v.Verify(past, now) }); n > 64<<10 {
				t.Errorf("refusing took %d bytes", n)
			}
			wantRefusal(t, err, refusal.TooLarge, fmt.Sprint(c.limit, " ", c.what))
		})
	}
}

func TestXMLRefusals(t *testing.T) {
	const bad = refusal.MalformedResponse
	swap := func(old, with string) change { return func(l *login) { l.replace(old, with) } }
	whole := func(f func(string) string) change { return func(l *login) { l.rewrite = f } }
	huge := strings.Repeat("A", MaxKeyMaterial)
	runRefused(t, []refusedCase{
		{name: "DOCTYPE", change: swap("", `<!DOCTYPE r [<!ENTITY e "x">]>`), code: bad, detail: "DOCTYPE"},
		{name: "directive inside", change: swap("<samlp:Status>", `<!x><samlp:Status>`), code: bad, detail: "DOCTYPE"},
		{name: "stylesheet", change: swap("", `<?xml-stylesheet href="x"?>`), code: bad, detail: "processing"},
		{
			name:   "instruction inside",
			change: swap("<samlp:Status>", `<?xml version="1.0"?><samlp:Status>`),
			code:   bad,
			detail: "processing",
		},
		{name: "comment in the NameID", change: swap(alice, "alice@example<!---->.com"), code: bad, detail: "only text"},
		{name: "element in the NameID", change: issued(insert(".//NameID", "<b/>")), code: bad, detail: "only text"},
		{name: "unknown entity", change: swap("staff", "&e;"), code: bad, detail: "well-formed"},
		{name: "Latin-1", change: swap("staff", "Zo\xeb"), code: bad, detail: "expected XML in UTF-8"},
		{
			name:   "repeated attribute",
			change: swap(` Version="2.0"`, ` Version="2.0" Version="2.0"`),
			code:   bad,
			detail: "twice",
		},
		{name: "undeclared prefix", change: tampered(insert(".", "<x:a/>")), code: bad, detail: `prefix "x"`},
		{name: "undeclared attribute prefix", change: tampered(set(".", "x:a", "")), code: bad, detail: `prefix "x"`},
		{name: "empty prefix", change: swap("<samlp:Status>", "<:a/><samlp:Status>"), code: bad, detail: "qualified name"},
		{name: "quote in a namespace", change: tampered(set(".", "xmlns:x", `"`)), code: bad, detail: "URI"},
		{name: "two roots", change: whole(func(s string) string { return s + "<a/>" }), code: bad, detail: "one root"},
		{name: "trailing text", change: whole(func(s string) string { return s + "x" }), code: bad, detail: "outside"},
		{name: "stray end tag", change: swap("", "</a></a>"), code: bad, detail: "without a start"},
		{name: "empty", change: whole(func(string) string { return "" }), code: bad, detail: "one root"},
		{name: "cut in a value", change: whole(func(s string) string { return s[:40] }), code: bad, detail: "never ends"},
		{name: "cut in a tag", change: whole(func(s string) string { return s[:5] }), code: bad, detail: "never ends"},
		{name: "cut in a comment", change: swap("", "<!--"), code: bad, detail: "never ends"},
		{
			name:   "huge SignedInfo",
			change: tampered(set(".//SignedInfo", "x", huge)),
			code:   refusal.TooLarge,
			detail: "signature",
		},
		{
			name:   "huge comment in SignedInfo",
			change: swap("<ds:Transforms>", "<ds:Transforms><!--"+huge+"-->"),
			code:   refusal.TooLarge,
			detail: "signature",
		},
		{
			name:   "huge SignatureValue",
			change: tampered(setText(".//SignatureValue", huge)),
			code:   refusal.TooLarge,
			detail: "signature",
		},
		{
			name:   "huge certificate",
			change: tampered(setText(".//X509Certificate", huge)),
			code:   refusal.TooLarge,
			detail: "signature",
		},
	})
}

func withGroups(n int) *login {
	l := newLogin()
	l.Attributes = []testidp.Attribute{{Name: "groups", Values: testidp.Groups(n)}}
	return l
}

func TestFiveThousandValues(t *testing.T) {
	// The bulkiest form in use repeats the Attribute for each value.
	l := newLogin()
	l.Attributes = nil
	for _, group := range testidp.Groups(5000) {
		l.Attributes = append(l.Attributes, testidp.Attribute{
			Name:         "http://schemas.microsoft.com/ws/2008/06/identity/claims/groups",
			FriendlyName: "groups",
			Values:       []string{group},
		})
	}
	all(encrypt, signBoth, issued(func(a *etree.Element) {
		for _, attribute := range a.FindElements(".//Attribute") {
			attribute.CreateAttr("NameFormat", "urn:oasis:names:tc:SAML:2.0:attrname-format:basic")
		}
	}))(l)
	form := l.Form("")
	if n := len(form.Encode()); n > MaxBody {
		t.Errorf("the form has %d bytes", n)
	}
	xml, err := DecodePost(form.Get("SAMLResponse"))
	if err != nil {
		t.Fatal(err)
	}
	if a, err := l.v.Verify(xml, now); err != nil || len(a.Attributes) != 5000 {
		t.Fatalf("did not get 5,000 attributes: %v", err)
	}
}

func TestMemoryGrowsLinearly(t *testing.T) {
	cost := func(n int) uint64 {
		l := withGroups(n)
		xml := l.XML()
		return allocated(func() {
			if a, err := l.v.Verify(xml, now); err != nil || len(a.Attributes[0].Values) != n {
				t.Fatalf("did not get %d values: %v", n, err)
			}
		})
	}
	if small, large := cost(500), cost(5000); large > 12*small {
		t.Errorf("500 values take %d bytes, and 5,000 take %d", small, large)
	}
}

func TestDecodePost(t *testing.T) {
	if got, err := DecodePost(" PG\tEv\r\nPg== "); err != nil || string(got) != "<a/>" {
		t.Errorf("got %q, %v", got, err)
	}
	_, err := DecodePost("<a/>")
	wantRefusal(t, err, refusal.MalformedResponse, "base64")
	_, err = DecodePost("\n")
	wantRefusal(t, err, refusal.MalformedResponse, "empty")

	largest := base64.StdEncoding.EncodeToString(make([]byte, MaxXML))
	if _, err := DecodePost(largest + "\r\n"); err != nil {
		t.Error(err)
	}
	_, err = DecodePost("AAAA" + largest)
	wantRefusal(t, err, refusal.TooLarge, "bytes")
}

// FuzzPrecheck holds the pre-check to the parser: no document may pass it and
// then show the parser something that it did not count.
func FuzzPrecheck(f *testing.F) {
	f.Add(newLogin().XML())
	for _, seed := range []string{
		`<?xml version="1.0"?><a b='>' xmlns:c = "d"><!--><e>--><![CDATA[<f>]]><g/></a>`,
		`<?xml a="?>"?><!DOCTYPE a><a/>`, `<a><?b?></a>`, `<a b="<!--"/><c/>-->`, `</a>`, `<a b="c"d="e"/ >`,
	} {
		f.Add([]byte(seed))
	}
	v := newLogin().v
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := v.Verify(data, now); refusal.CodeOf(err) == refusal.Internal {
			t.Fatal(err)
		}
		var counted, seen budget
		if counted.precheck(data) != nil {
			return
		}
		decoder := xml.NewDecoder(bytes.NewReader(data))
		for depth, instructions := 0, 0; ; {
			token, err := decoder.RawToken()
			if err != nil {
				return
			}
			switch token := token.(type) {
			case xml.StartElement:
				depth++
				seen.elements++
				seen.attributes += len(token.Attr)
			case xml.EndElement:
				depth--
			case xml.Comment:
				seen.comments++
			case xml.Directive:
				t.Fatal("a directive passed")
			case xml.ProcInst:
				instructions++
				if token.Target != "xml" || instructions > 1 || seen != (budget{}) {
					t.Fatal("a processing instruction passed")
				}
			}
			if depth > MaxDepth || seen.elements > counted.elements || seen.attributes > counted.attributes ||
				seen.comments > counted.comments {
				t.Fatalf("counted %+v, but the parser saw %+v at depth %d", counted, seen, depth)
			}
		}
	})
}

func TestLogoutLimits(t *testing.T) {
	l := newLogin()
	request := l.idp.LogoutRequest(sloURL, l.NameID, now, strings.Repeat("x", MaxLogout))
	_, err := l.v.VerifyPostLogout(request.Form(), now)
	wantRefusal(t, err, refusal.TooLarge, "bytes in the message")
	_, err = l.v.VerifyRedirectLogout("x="+strings.Repeat("x", MaxLogout), now)
	wantRefusal(t, err, refusal.TooLarge, "query")

	bomb := l.idp.LogoutResponse(sloURL, strings.Repeat("x", 16<<20), now)
	bomb.Unsigned = true
	query := bomb.Query()
	if n := allocated(func() { _, err = l.v.VerifyRedirectLogout(query, now) }); n > 1<<20 {
		t.Errorf("refusing took %d bytes", n)
	}
	wantRefusal(t, err, refusal.TooLarge, "inflated")

	// Too large would mean that it was inflated.
	request.Unsigned = true
	_, err = l.v.VerifyRedirectLogout(request.Query(), now)
	wantRefusal(t, err, refusal.InvalidSignature, "unsigned")
	_, err = l.v.VerifyRedirectLogout(request.Query()+"&Signature=AAAA&SigAlg="+
		url.QueryEscape("http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"), now)
	wantRefusal(t, err, refusal.InvalidSignature, "no key")
}
