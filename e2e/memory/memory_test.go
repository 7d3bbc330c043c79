package memory

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/scim"
	"github.com/caddysaml/caddy-saml/internal/scim/resource"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	sc "github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/web/form"
)

// What answers hold if a request was worked on, or was shed.
const (
	formKept    = "data-fields="
	formShed    = "because this site is too busy"
	forged      = `"invalid_signature"`
	busy        = `"busy"`
	scimTooMany = `"tooMany"`
	scimBusy    = `"status":"429"`
)

// keptForm is a browser's post to a protected page, without a session.
func keptForm(body string, header ...string) request {
	browser := []string{"User-Agent", "Mozilla/5.0", "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Site", "same-origin"}
	return request{path: "/page", body: body, header: append(browser, header...)}
}

// largestForm has 3 MB.
func largestForm() request { return keptForm("t=" + strings.Repeat("%22", form.MaxText-1)) }

// worstLogins are posts to each flooded ACS that reach every limit at once. Their SignedInfo is
// genuine, so the work goes on as far as the digest.
func (s site) worstLogins(text int) (posts []request) {
	const depth, count = assertion.MaxDepth - 4, assertion.MaxElements - 100
	stuffing := "<a"
	for i := range assertion.MaxNamespaces - 3 {
		stuffing += fmt.Sprintf(` xmlns:n%d="%s"`, i, strings.Repeat("u", assertion.MaxName))
	}
	element := `<n0:a n1:b="" n2:b="" n3:b="" n4:b="">` + strings.Repeat("x", max(0, text/count-50)) + `</n0:a>`
	stuffing += ">" + strings.Repeat("<a>", depth) + strings.Repeat(element, count) + strings.Repeat("</a>", depth+1)
	xml := s.fleet.IdP.Response(fleet.App+"/saml/corp/metadata", fleet.ACS, time.Now()).XML()
	xml = bytes.Replace(xml, []byte("<saml:Subject>"), []byte(stuffing+"<saml:Subject>"), 1)
	body := url.Values{"SAMLResponse": {base64.StdEncoding.EncodeToString(xml)}}.Encode()
	for _, tenant := range flooded {
		posts = append(posts, request{path: "/saml/" + tenant + "/acs", body: body})
	}
	return posts
}

func scimPost(tenant, endpoint, body string) request {
	header := []string{"Authorization", "Bearer " + sc.Token + tenant, "Content-Type", "application/scim+json"}
	return request{path: "/saml/" + tenant + "/scim/v2" + endpoint, body: body, header: header}
}

// largestGroup has 15 MB of members, which is more than one request may add.
func largestGroup() string {
	ids := make([]string, 15_000_000/len(sc.Values(record.NewID())))
	for i := range ids {
		ids[i] = record.NewID()
	}
	return `{"displayName": "all", "members": ` + sc.Values(ids...) + `}`
}

func TestSlowFormsFromStrangers(t *testing.T) {
	// Caddy's own buffers for an HTTP/2 connection, which no handler can bound, are far larger.
	for protocol, connections := range map[string]int{"HTTP1": 800, "HTTP2": 400} {
		t.Run(protocol, func(t *testing.T) {
			s := startSite(t)
			finishSlowLogin := s.beginSlowLogin()
			large := largestForm()
			large.http2 = protocol == "HTTP2"
			forms := s.stall(connections, large)
			s.wantLogin()
			s.wantServedOrShed(s.stall(1, keptForm("t=a+few+words")).finish(), formKept, formShed)
			finishSlowLogin()
			s.wantServedOrShed(forms.finish(), formKept, formShed)
		})
	}
}

func TestOtherForms(t *testing.T) {
	s := startSite(t)
	alice := s.wantLogin()
	const part = "--b\r\nContent-Disposition: form-data; name=t\r\n"
	multipart := []string{"Content-Type", "multipart/form-data; boundary=b"}
	s.wantServedOrShed(s.stall(40,
		keptForm("t="+strings.Repeat("+", form.MaxText-1)), // each takes five bytes in the page
		keptForm(part+"\r\n"+strings.Repeat(`"`, form.MaxText-1)+"\r\n--b--", multipart...),
		keptForm(part+"X: "+strings.Repeat("x", 9<<20)+"\r\n\r\n\r\n--b--", multipart...),
	).finish(), formKept, "cannot be kept")

	padding := strings.Repeat("x", console.MaxBody-100)
	chooser := request{path: "/saml/login", body: "email=" + padding}
	s.wantServedOrShed(s.stall(600, chooser).finish(), "<!doctype html>", busy)
	token := request{path: "/saml/api/tokens", body: `{"name": "` + padding + `"}`}
	token.header = []string{"Cookie", alice.Cookie(fleet.App)}
	s.wantServedOrShed(s.stall(600, token).finish(), `"bad_request"`, busy)
	logout := request{path: "/saml/tenant1/slo", body: "SAMLRequest=" + strings.Repeat("A", assertion.MaxLogout)}
	s.wantServedOrShed(s.stall(600, logout).finish(), `"malformed_response"`, busy)
}

func TestStalledUploadsShutOutNoOtherTenant(t *testing.T) {
	s := startSite(t)
	posts := s.stall(4, s.worstLogins(assertion.MaxXML)...)
	s.wantLogin()
	posts.resume()
	s.wantLogin()
	s.wantServedOrShed(posts.wait(), forged, busy)
}

func TestLargestSCIMBodies(t *testing.T) {
	s := startSite(t)
	groups := s.stall(8, scimPost("tenant1", "/Groups", largestGroup()))
	groups.resume()
	s.wantLogin()
	s.wantServedOrShed(groups.wait(), scimTooMany, scimBusy)

	// Each value of a user takes far more memory than its few bytes.
	roles := `"roles": [` + strings.Repeat(`"a",`, resource.MaxValues-1) + `"a"],`
	user := "{" + strings.Repeat(roles, scim.MaxUserBody/len(roles)-1) + `"userName": "ada"}`
	s.wantServedOrShed(s.stall(16, scimPost("tenant1", "/Users", user)).finish(), scimTooMany, scimBusy)
}

// createLargeUsers gives a tenant users of 250 KB.
func (s site) createLargeUsers(tenant string, count int) {
	title := strings.Repeat("x", 250_000)
	for i := range count {
		user := fmt.Sprintf(`{"userName": "%d", "title": "%s"}`, i, title)
		reply := s.scim(tenant).Send(http.MethodPost, "/Users?attributes=id", user)
		expect.Status(s.t, reply, http.StatusCreated)
	}
}

// listUsers asks a tenant for 1,000 users, eight times at once. The function that it returns waits for the answers.
func (s site) listUsers(tenant string) (wait func()) {
	var clients sync.WaitGroup
	for range 8 {
		clients.Go(func() {
			reply := s.scim(tenant).Send(http.MethodGet, "/Users?count=1000", "")
			isPage := reply.Status == http.StatusOK && strings.HasSuffix(reply.Body, "}]}\n")
			isBrokenOff := reply.Status == 0
			if !isPage && !isBrokenOff && reply.Status != http.StatusTooManyRequests {
				s.t.Errorf("want a page or 429, got %s", reply)
			}
		})
	}
	return clients.Wait
}

func TestPagesOfLargeUsers(t *testing.T) {
	s := startSite(t)
	s.createLargeUsers("tenant1", scim.MaxPage)
	wait := s.listUsers("tenant1")
	s.wantLogin()
	wait()
	page := s.scim("tenant1").Get("/Users?count=1000")
	testenv.Equal(t, "totalResults", page.TotalResults, scim.MaxPage)
	testenv.Equal(t, "whether the page has users", len(page.Resources) > 0, true)
}

func TestAllAtOnceAcrossAReload(t *testing.T) {
	s := startSite(t)
	s.createLargeUsers("tenant2", 60)
	finishSlowLogin := s.beginSlowLogin()
	flood := []*uploads{
		s.stall(2, scimPost("tenant1", "/Groups", largestGroup())),
		s.stall(100, largestForm()),
	}
	s.node.Reload()
	flood = append(flood, s.stall(1, s.worstLogins(assertion.MaxXML)...), s.stall(2, s.worstLogins(0)...))
	for _, each := range flood {
		each.resume()
	}
	wait := s.listUsers("tenant2")
	s.wantLogin()
	finishSlowLogin()
	wait()
	for _, each := range flood {
		each.wait()
	}
}
