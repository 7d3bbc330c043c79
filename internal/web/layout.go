package web

import "net/url"

// Layout says where our endpoints are.
type Layout struct {
	// Hub is the option `url`. Its cookie ties a browser's logins on all origins into one session.
	Hub Origin
	// Origins holds Hub and the option `origins`.
	Origins *Set
	// Prefix begins the path of each endpoint. It has no slash at its end.
	Prefix string
}

// URL returns the address of the endpoint with that path below the prefix.
func (l Layout) URL(origin Origin, path string) string {
	return origin.String() + l.Prefix + "/" + path
}

// IsFullURL reports whether u is an http or https URL with a host.
func IsFullURL(u *url.URL) bool {
	return (u.Scheme == "https" || u.Scheme == "http") && u.Host != ""
}
