// Package testclient is a scripted browser for tests and benchmarks: it keeps
// cookies and follows redirects, but runs no script.
package testclient

import (
	"errors"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const maxRedirects = 10

// Client sends every request as plain HTTP to Addr, as a load balancer that
// ends TLS would. Its cookies go by the URL that was asked for, https included.
type Client struct {
	// Addr is a loopback HOST:PORT.
	Addr string
	// Header is added to every request.
	Header http.Header
	Jar    http.CookieJar
}

// New returns a Client with no cookies.
func New(addr string) *Client {
	jar, _ := cookiejar.New(nil) // it fails for no options
	return &Client{Addr: addr, Header: http.Header{}, Jar: jar}
}

// Transport is shared by all clients.
var Transport = &http.Transport{
	MaxIdleConnsPerHost:   64,
	ResponseHeaderTimeout: time.Minute,
	// Without this, a body is sent at once in spite of Expect, and an early refusal can be lost to a reset.
	ExpectContinueTimeout: time.Minute,
}

// Reply is a response that has been read. If the request failed, Status is 0 and Body is the error.
type Reply struct {
	URL    string
	Status int
	Header http.Header
	Body   string
}

// Code is the refusal's code, or "".
func (r Reply) Code() string { return r.Header.Get("Saml-Error") }

// Location is where a redirect leads, or "".
func (r Reply) Location() string { return r.Header.Get("Location") }

func (r Reply) String() string {
	body := r.Body
	if _, main, ok := strings.Cut(body, "<main"); ok {
		body = main
	}
	return fmt.Sprintf("%.200s: %d %s %.200s %.600s", r.URL, r.Status, r.Code(), r.Location(), body)
}

func failed(address string, err error) Reply {
	return Reply{URL: address, Header: http.Header{}, Body: err.Error()}
}

// Do sends one request. header holds names and values in turn.
func (c *Client) Do(method, address string, body io.Reader, header ...string) Reply {
	request, err := http.NewRequest(method, address, body)
	if err != nil {
		return failed(address, err)
	}
	for name, values := range c.Header {
		request.Header[name] = values
	}
	for i := 0; i < len(header); i += 2 {
		request.Header[header[i]] = []string{header[i+1]}
	}
	asked := *request.URL
	if c.Jar != nil {
		for _, cookie := range c.Jar.Cookies(&asked) {
			request.AddCookie(cookie)
		}
	}
	request.URL.Scheme = "http"
	request.URL.Host = c.Addr
	response, err := Transport.RoundTrip(request)
	if err != nil {
		return failed(address, err)
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return failed(address, err)
	}
	if c.Jar != nil {
		c.Jar.SetCookies(&asked, response.Cookies())
	}
	return Reply{URL: address, Status: response.StatusCode, Header: response.Header, Body: string(data)}
}

// Fetch is a GET that is not a page navigation.
func (c *Client) Fetch(address string, header ...string) Reply {
	return c.Do(http.MethodGet, address, nil, header...)
}

// Open is one step of a page navigation.
func (c *Client) Open(address string, header ...string) Reply {
	return c.Fetch(address, append([]string{"Accept", "text/html"}, header...)...)
}

// Post submits a form.
func (c *Client) Post(address string, form url.Values, header ...string) Reply {
	header = append([]string{"Accept", "text/html", "Content-Type", "application/x-www-form-urlencoded"}, header...)
	return c.Do(http.MethodPost, address, strings.NewReader(form.Encode()), header...)
}

// Follow follows redirects, but not one that carries a message to an IdP.
func (c *Client) Follow(r Reply) Reply {
	for range maxRedirects {
		next, err := url.Parse(r.Location())
		if r.Location() == "" || err != nil || next.Query().Has("SAMLRequest") || next.Query().Has("SAMLResponse") {
			return r
		}
		address := r.Location()
		if base, err := url.Parse(r.URL); err == nil && !next.IsAbs() {
			address = base.ResolveReference(next).String()
		}
		r = c.Open(address)
	}
	return failed(r.URL, errors.New("too many redirects"))
}

var (
	actionPattern = regexp.MustCompile(`<(?:form|a) id="next"[^>]* (?:action|href)="([^"]*)"`)
	fieldPattern  = regexp.MustCompile(`<input type="hidden" name="([^"]*)" value="([^"]*)"`)
)

// ToIdP reads the message that r sends the browser to an IdP with, by redirect or by a page.
func (r Reply) ToIdP() (*testidp.Received, error) {
	if r.Location() != "" {
		return testidp.Read(r.Location(), nil)
	}
	action := actionPattern.FindStringSubmatch(r.Body)
	if action == nil {
		return nil, fmt.Errorf("not sent to an IdP: %s", r)
	}
	var form url.Values
	for _, field := range fieldPattern.FindAllStringSubmatch(r.Body, -1) {
		if form == nil {
			form = url.Values{}
		}
		form.Set(field[1], html.UnescapeString(field[2]))
	}
	return testidp.Read(html.UnescapeString(action[1]), form)
}

// Start opens address, and returns the request that reaches the IdP.
func (c *Client) Start(address string) (*testidp.Received, error) {
	return c.Follow(c.Open(address)).ToIdP()
}

// Deliver posts an IdP's response to its recipient, and follows where that leads.
func (c *Client) Deliver(response *testidp.Response, relayState string) Reply {
	return c.Follow(c.Post(response.Recipient, response.Form(relayState)))
}

// Login opens address and signs in at idp. edit, unless nil, changes the response first.
func (c *Client) Login(idp *testidp.IdP, address string, at time.Time, edit func(*testidp.Response)) Reply {
	request, err := c.Start(address)
	if err != nil {
		return failed(address, err)
	}
	response := idp.Answer(request, at)
	if edit != nil {
		edit(response)
	}
	return c.Deliver(response, request.RelayState)
}

// Cookie returns the Cookie header that the client would send to address.
func (c *Client) Cookie(address string) string {
	u, err := url.Parse(address)
	if err != nil {
		return ""
	}
	var pairs []string
	for _, cookie := range c.Jar.Cookies(u) {
		pairs = append(pairs, cookie.String())
	}
	return strings.Join(pairs, "; ")
}
