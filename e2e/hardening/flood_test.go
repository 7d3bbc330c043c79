// Package hardening tests forged, oversized and flooding requests.
package hardening

import (
	"bytes"
	"compress/flate"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// startCapped starts a node that dies if it takes 1 GiB. Two processors
// make its lanes, and so its memory, the same on every machine.
func startCapped(f *fleet.Fleet) *programs.Node {
	testenv.Installed(f.T, "/proc/self/status", "Linux kernel")
	f.T.Setenv("GOMAXPROCS", "2")
	n := f.Configure(programs.NewNode(f.T), fleet.Config{})
	n.Binary = programs.PlainBinary(f.T) // the race detector's own memory would pass the cap
	n.Start()
	n.LimitProcess(fmt.Sprint("--data=", 1<<30))
	return n
}

func wantPeakWithin(t *testing.T, n *programs.Node, before, growth int) {
	t.Helper()
	peak := n.PeakMiB()
	t.Logf("peak memory: %d MiB, from %d MiB", peak, before)
	if peak > before+growth {
		t.Errorf("memory grew by more than %d MiB", growth)
	}
}

// stuffedForm is a genuine response with text put into its assertion. Its SignedInfo
// verifies, so the work goes on as far as the digest.
func stuffedForm(f *fleet.Fleet, text string) string {
	xml := f.IdP.Response(fleet.App+"/saml/corp/metadata", fleet.ACS, time.Now()).XML()
	xml = bytes.Replace(xml, []byte("<saml:Subject>"), []byte(text+"<saml:Subject>"), 1)
	return url.Values{"SAMLResponse": {base64.StdEncoding.EncodeToString(xml)}}.Encode()
}

func postToACS(n *programs.Node, body io.Reader) testclient.Reply {
	return testclient.New(n.Addr()).Do(http.MethodPost, fleet.ACS, body, "Content-Type",
		"application/x-www-form-urlencoded")
}

func numberedXML(format string, count int) string {
	var all strings.Builder
	for i := range count {
		fmt.Fprintf(&all, format, i)
	}
	return all.String()
}

func TestFloodPastEachLimit(t *testing.T) {
	f := fleet.New(t)
	n := startCapped(f)
	alice := f.SignIn(n, "alice")
	before := n.PeakMiB()
	times := strings.Repeat

	for _, c := range []struct {
		what  string
		limit int
		// room is what the response around the text needs of the limit.
		room int
		text func(int) string
	}{
		{what: "bytes of XML", limit: assertion.MaxXML, room: 10_000, text: func(n int) string { return times("x", n) }},
		{what: "elements", limit: assertion.MaxElements, room: 100, text: func(n int) string { return times("<a/>", n) }},
		{
			what:  "XML attributes",
			limit: assertion.MaxAttributes,
			room:  200,
			text:  func(n int) string { return times("<a"+numberedXML(` b%d=""`, 10)+"/>", n/10) },
		},
		{
			what:  "comments",
			limit: assertion.MaxComments,
			room:  0,
			text:  func(n int) string { return times("<!---->", n) + "<a/>" },
		},
		{
			what:  "levels",
			limit: assertion.MaxDepth,
			room:  2,
			text:  func(n int) string { return times("<a>", n) + times("</a>", n) },
		},
		{
			what:  "attributes on an element",
			limit: assertion.MaxElementAttributes,
			room:  0,
			text:  func(n int) string { return "<a" + numberedXML(` b%d=""`, n) + "/>" },
		},
		{
			what:  "namespace declarations",
			limit: assertion.MaxNamespaces,
			room:  4,
			text: func(n int) string {
				return "<a" + numberedXML(` xmlns:n%d="u"`, n-2) + `><a xmlns:x="u" xmlns:y="u"/></a>`
			},
		},
		{
			what:  "bytes in an XML name",
			limit: assertion.MaxName,
			room:  0,
			text:  func(n int) string { return "<" + times("a", n) + "/>" },
		},
		{
			what:  "bytes in a namespace URI",
			limit: assertion.MaxName,
			room:  0,
			text:  func(n int) string { return `<a xmlns:n="` + times("u", n) + `"/>` },
		},
	} {
		t.Run(c.what, func(t *testing.T) {
			expect.RefusedAs(t, postToACS(n, strings.NewReader(stuffedForm(f, c.text(c.limit+1)))), refusal.TooLarge)
			if !n.HasLogLine(`"code":"too_large"`, fmt.Sprint(c.limit, " ", strings.TrimSuffix(c.what, " of XML"))) {
				t.Error("the log does not name the limit")
			}
			expect.RefusedAs(t, postToACS(n, strings.NewReader(stuffedForm(f, c.text(c.limit-c.room)))),
				refusal.InvalidSignature)
		})
	}

	t.Run("body", func(t *testing.T) {
		padded := func(size int) string {
			form := f.Tile("bob").Encode() + "&pad="
			return form + times("x", size-len(form))
		}
		expect.Status(t, postToACS(n, strings.NewReader(padded(assertion.MaxBody))), http.StatusSeeOther)
		// A MultiReader hides the length, so the server has to count.
		expect.RefusedAs(t, postToACS(n, io.MultiReader(strings.NewReader(padded(assertion.MaxBody+1)))), refusal.TooLarge)
	})

	t.Run("inflation", func(t *testing.T) {
		logout := func(size int) testclient.Reply {
			var packed bytes.Buffer
			w, err := flate.NewWriter(&packed, flate.BestCompression)
			testenv.Must(t, err)
			_, err = io.WriteString(w, times(" ", size))
			testenv.Must(t, err)
			testenv.Must(t, w.Close())
			query := url.Values{"SAMLRequest": {base64.StdEncoding.EncodeToString(packed.Bytes())}}
			return testclient.New(n.Addr()).Fetch(fleet.App + "/saml/corp/slo?" + signedRedirectQuery(t, f.IdP.Key, query))
		}
		expect.RefusedAs(t, logout(8<<20), refusal.TooLarge)
		expect.RefusedAs(t, logout(assertion.MaxLogout), refusal.MalformedResponse)
	})

	t.Run("link", func(t *testing.T) {
		open := func(size int) testclient.Reply {
			return testclient.New(n.Addr()).Open(fleet.App + "/saml/login?connection=corp&return_to=/" + times("a", size-1))
		}
		expect.RefusedAs(t, open(web.MaxLink+1), refusal.TooLarge)
		expect.Status(t, open(web.MaxLink), http.StatusFound)
	})

	f.SignIn(n, "carol", append(testidp.Groups(5000), "acme:tester")...)
	expect.ServedAs(t, alice.Fetch(fleet.Page), "alice")
	wantPeakWithin(t, n, before, 250)
}

// signedRedirectQuery signs a logout request for the Redirect binding (SAML Bindings §3.4.4.1).
func signedRedirectQuery(t *testing.T, key testidp.Key, query url.Values) string {
	signed := query.Encode() + "&SigAlg=" + url.QueryEscape(dsig.RSASHA256SignatureMethod)
	digest := sha256.Sum256([]byte(signed))
	signature, err := key.Signer.Sign(rand.Reader, digest[:], crypto.SHA256)
	testenv.Must(t, err)
	return signed + "&Signature=" + url.QueryEscape(base64.StdEncoding.EncodeToString(signature))
}

// worstXML reaches every limit at once.
func worstXML() string {
	const depth, count = assertion.MaxDepth - 4, assertion.MaxElements - 100
	element := `<n0:a n1:b="" n2:b="" n3:b="" n4:b="">` + strings.Repeat("x", assertion.MaxXML/count-50) + `</n0:a>`
	return "<a" + numberedXML(` xmlns:n%d="`+strings.Repeat("u", assertion.MaxName)+`"`, assertion.MaxNamespaces-3) +
		">" +
		strings.Repeat("<a>", depth) + strings.Repeat(element, count) + strings.Repeat("</a>", depth+1)
}

func TestFloodOfWorstCasePosts(t *testing.T) {
	f := fleet.New(t)
	n := startCapped(f)
	alice := f.SignIn(n, "alice")
	before := n.PeakMiB()
	large := stuffedForm(f, worstXML())
	small := stuffedForm(f, strings.Repeat("<a/>", 9000))
	expect.RefusedAs(t, postToACS(n, strings.NewReader(large)), refusal.InvalidSignature)

	// Each sender posts until the checks are done, and at most 200 times.
	var senders sync.WaitGroup
	var done atomic.Bool
	var verified, shed atomic.Int64
	stop := func() {
		done.Store(true)
		senders.Wait()
	}
	defer stop()
	for i := range 48 {
		form := []string{large, small}[i%2]
		senders.Go(func() {
			for sent := 0; sent < 200 && !done.Load(); sent++ {
				switch reply := postToACS(n, strings.NewReader(form)); {
				case expect.IsRefusedAs(reply, refusal.InvalidSignature):
					if form == large {
						verified.Add(1)
					}
				// A server that refuses a body unread may close the connection while it is being sent.
				case expect.IsRefusedAs(reply, refusal.Busy), reply.Status == 0 && form == large:
					shed.Add(1)
				default:
					t.Errorf("want invalid_signature or busy, got %s", reply)
					return
				}
			}
		})
	}

	load := fleet.StartTraffic(t, 2, 5*time.Millisecond, fleet.ServedStep(alice, "alice"))
	for i := range int64(4) {
		testenv.Eventually(t, "a large post to be verified", func() bool { return verified.Load() > i })
		load.Await(10)
		user := fmt.Sprint("partner", i)
		expect.ServedAs(t, testclient.New(n.Addr()).Login(f.IdP, fleet.LoginURL(fleet.App, "partner"),
			time.Now(), fleet.User(user, "globex:tester")), user)
	}
	stop()
	load.Stop()
	f.SignIn(n, "bob")
	t.Logf("%d large posts verified, %d posts shed, %d signed-in requests served",
		verified.Load(), shed.Load(), load.Steps.Load())
	wantPeakWithin(t, n, before, 300)
}
