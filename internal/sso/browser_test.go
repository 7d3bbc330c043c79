package sso_test

import (
	"net/http"
	"net/url"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// edit changes a response before it is signed.
type edit = func(*testidp.Response)

// as makes the response one for user, with these groups.
func as(user string, groups ...string) edit {
	return func(response *testidp.Response) {
		response.NameID = testidp.NameID{Value: user, Format: testidp.Persistent}
		response.Attributes = []testidp.Attribute{{Name: "groups", Values: groups}}
	}
}

func with(name string, values ...string) edit {
	return func(response *testidp.Response) { response.With(name, values...) }
}

func apply(response *testidp.Response, edits []edit) *testidp.Response {
	for _, e := range edits {
		e(response)
	}
	return response
}

func skewed(d time.Duration) edit {
	return func(r *testidp.Response) {
		r.IssueInstant = r.IssueInstant.Add(d)
		r.AuthnInstant = r.AuthnInstant.Add(d)
		r.NotBefore = r.NotBefore.Add(d)
		r.NotOnOrAfter = r.NotOnOrAfter.Add(d)
	}
}

func named(value, format string) edit {
	return func(r *testidp.Response) {
		r.NameID = testidp.NameID{Value: value, Format: format}
		r.Attributes = nil
	}
}

func (r *rig) browser() *testclient.Client { return testclient.New(r.server.Listener.Addr().String()) }

// realBrowser sends what tells a browser from other clients.
func (r *rig) realBrowser() *testclient.Client {
	b := r.browser()
	b.Header = http.Header{"User-Agent": {"Mozilla/5.0"}, "Sec-Fetch-Mode": {"navigate"}}
	return b
}

// login opens address in b and signs in.
func (r *rig) login(b *testclient.Client, address string, edits ...edit) testclient.Reply {
	return b.Login(r.idp, address, r.now(), func(response *testidp.Response) { apply(response, edits) })
}

// signedIn returns a new browser that has signed in.
func (r *rig) signedIn(edits ...edit) *testclient.Client {
	r.t.Helper()
	b := r.browser()
	if reply := r.login(b, appURL+"/saml/login?return_to=/saml/whoami", edits...); reply.Status != http.StatusOK {
		r.t.Fatalf("login failed: %s\n%s", reply, r.LastRefusal())
	}
	return b
}

// unsolicited describes a login that the IdP begins at the connection of that name.
func (r *rig) unsolicited(name string, edits ...edit) *testidp.Response {
	base := appURL + "/saml/" + name
	return apply(r.idp.Response(base+"/metadata", base+"/acs", r.now()), edits)
}

// tile returns a new browser that has signed in from the IdP.
func (r *rig) tile(name string, edits ...edit) *testclient.Client {
	r.t.Helper()
	b := r.browser()
	r.Status(b.Deliver(r.unsolicited(name, edits...), "/saml/whoami"), http.StatusOK)
	return b
}

func (r *rig) request(b *testclient.Client, address string) *testidp.Received {
	r.t.Helper()
	request, err := b.Start(address)
	testenv.Must(r.t, err)
	return request
}

// answer signs in at the IdP that reply leads to.
func (r *rig) answer(b *testclient.Client, reply testclient.Reply, edits ...edit) testclient.Reply {
	r.t.Helper()
	request, err := reply.ToIdP()
	testenv.Must(r.t, err)
	return b.Deliver(apply(r.idp.Answer(request, r.now()), edits), request.RelayState)
}

func form(pairs ...string) url.Values {
	values := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		values.Add(pairs[i], pairs[i+1])
	}
	return values
}
