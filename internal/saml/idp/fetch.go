package idp

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"time"
)

const (
	// stepTimeout bounds each of connecting, the TLS handshake and the wait for headers.
	stepTimeout           = 10 * time.Second
	fetchTimeout          = 30 * time.Second
	aggregateFetchTimeout = 5 * time.Minute
	maxRedirects          = 5
)

// client shares no connection and no limit between fetches, so a hung one delays no other.
var client = &http.Client{
	CheckRedirect: checkRedirect,
	Transport: &http.Transport{
		Proxy: func(r *http.Request) (*url.URL, error) {
			if isLoopback(r.URL.Hostname()) {
				return nil, nil
			}
			return http.ProxyFromEnvironment(r)
		},
		DialContext:            dial,
		DisableKeepAlives:      true,
		ForceAttemptHTTP2:      true,
		TLSHandshakeTimeout:    stepTimeout,
		ResponseHeaderTimeout:  stepTimeout,
		MaxResponseHeaderBytes: 256 << 10,
	},
}

// dial never asks DNS about *.localhost (RFC 6761 §6.3), as plain http is trusted there.
func dial(ctx context.Context, network, address string) (net.Conn, error) {
	if host, port, err := net.SplitHostPort(address); err == nil && isLocalhost(host) {
		address = net.JoinHostPort("localhost", port)
	}
	return (&net.Dialer{Timeout: stepTimeout}).DialContext(ctx, network, address)
}

func isLocalhost(host string) bool {
	host = strings.ToLower(host)
	return host == "localhost" || strings.HasSuffix(host, ".localhost")
}

func isLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return isLocalhost(host) || (err == nil && address.IsLoopback())
}

// hasScheme does not match a Windows drive letter.
var hasScheme = regexp.MustCompile(`^(?i:https?:|[a-z][a-z0-9+.-]+://)`)

func parseURL(location string) (*url.URL, error) {
	u, err := url.Parse(location)
	if err != nil { // err would quote a password
		return nil, errors.New("the metadata URL is not valid; " +
			"check its host and port, and percent-encode special characters")
	}
	return u, checkURL(u)
}

// checkURL requires TLS everywhere but on loopback, because whoever can alter metadata can sign in as anyone.
func checkURL(u *url.URL) error {
	switch {
	case u.Scheme != "https" && u.Scheme != "http":
		return fmt.Errorf("metadata cannot be read from a %.20s: URL; use an https URL, or a file path without a scheme",
			u.Scheme)
	case u.Hostname() == "":
		return errors.New("the metadata URL has no host; write it as https://HOST/PATH")
	case u.Scheme == "http" && !isLoopback(u.Hostname()):
		return fmt.Errorf("%.300s is plain http, which is allowed only for loopback; "+
			"use https, or download the metadata to a file", redact(u))
	}
	return nil
}

// checkRedirect decides whether a redirect is followed, and removes the Referer from next.
func checkRedirect(next *http.Request, via []*http.Request) error {
	if len(via) > maxRedirects {
		return refusedRedirect{
			error: fmt.Errorf("more than %d in a row; use the metadata's final URL, which needs no login", maxRedirects),
		}
	}
	if err := checkURL(next.URL); err != nil {
		return refusedRedirect{error: err}
	}
	if isLoopback(next.URL.Hostname()) && !isLoopback(via[0].URL.Hostname()) {
		return refusedRedirect{error: errors.New("a remote server points to loopback; correct the IdP's public address")}
	}
	next.Header.Del("Referer")
	return nil
}

type refusedRedirect struct{ error }

// redact returns u without its password and its user name, which may be a token.
func redact(u *url.URL) string {
	public := *u
	public.User = nil
	return public.String()
}

// validators make a fetch conditional (RFC 9110 §13.1).
type validators struct{ etag, lastModified string }

func validatorsOf(header http.Header) validators {
	v := validators{etag: header.Get("ETag"), lastModified: header.Get("Last-Modified")}
	if v.lastModified == header.Get("Date") { // a second change in that second would go unseen
		v.lastModified = ""
	}
	return v
}

var errNotModified = errors.New("not modified")

// fetch returns the document at u, or errNotModified if it still matches known.
func fetch(ctx context.Context, u *url.URL, known validators, opts Options) ([]byte, validators, error) {
	timeout := fetchTimeout
	if opts.EntityID != "" {
		timeout = aggregateFetchTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return nil, known, explainFetch(err)
	}
	request.Header.Set("Accept", "application/samlmetadata+xml, application/xml;q=0.9, text/xml;q=0.9, */*;q=0.1")
	request.Header.Set("User-Agent", "caddy-saml")
	if known.etag != "" {
		request.Header.Set("If-None-Match", known.etag)
	}
	if known.lastModified != "" {
		request.Header.Set("If-Modified-Since", known.lastModified)
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, known, explainFetch(err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotModified && known != (validators{}) {
		return nil, known, errNotModified
	}
	if response.StatusCode != http.StatusOK {
		return nil, known, explainStatus(response.StatusCode)
	}
	if err := opts.checkSize(response.ContentLength); err != nil {
		return nil, known, err
	}
	data, err := readBounded(response.Body, opts)
	if err != nil {
		return nil, known, explainFetch(err)
	}
	return data, validatorsOf(response.Header), nil
}

// readBounded reads just enough of an oversized document for Parse to refuse it.
func readBounded(r io.Reader, opts Options) ([]byte, error) {
	return io.ReadAll(io.LimitReader(r, int64(opts.maxSize())+1))
}

func explainStatus(status int) error {
	remedy := "check the URL, and that the application still exists at the IdP"
	switch {
	case status == http.StatusUnauthorized, status == http.StatusForbidden:
		remedy = "use the IdP's public metadata URL, which needs no login, or download the metadata to a file"
	case status == http.StatusTooManyRequests, status >= 500:
		remedy = "check the IdP's health if this lasts"
	}
	return fmt.Errorf("the server answered HTTP %d %s; %s", status, http.StatusText(status), remedy)
}

// explainFetch returns err with its likely cause and a remedy.
// It leaves out the URL, which may hold a secret, and the local
// port, which would make one lasting problem look new at every attempt.
func explainFetch(err error) error {
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		err = wrapper.Err
	}
	if redirect, ok := errors.AsType[refusedRedirect](err); ok {
		return fmt.Errorf("a redirect was refused: %w", redirect.error)
	}
	if failure, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		cause := failure.Err.Error()
		if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
			cause = "it has expired or is not yet valid" // the original names the current time
		}
		return fmt.Errorf("the server's TLS certificate is not trusted (%s); "+
			"correct it, add its CA to this system's trust store, or download the metadata to a file", cause)
	}
	if failure, ok := errors.AsType[net.Error](err); ok && failure.Timeout() {
		return errors.New("the server did not answer in time (timeout); check that this machine can reach it")
	}
	if failure, ok := errors.AsType[*net.DNSError](err); ok {
		return fmt.Errorf("the host %s could not be looked up; check the URL and this machine's DNS", failure.Name)
	}
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		err = failure.Err
	}
	return fmt.Errorf("the download failed (%w); check the URL, and that this machine can reach it", err)
}
