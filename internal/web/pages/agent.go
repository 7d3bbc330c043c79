package pages

import (
	"cmp"
	"strings"
)

// product is a browser or an operating system, and the text by which a User-Agent shows it.
type product struct{ token, name string }

// Each list is ordered so that a product comes before those that it claims to be like.
var (
	browsers = []product{
		{token: "Edg", name: "Edge"},
		{token: "OPR/", name: "Opera"},
		{token: "Firefox/", name: "Firefox"},
		{token: "FxiOS/", name: "Firefox"},
		{token: "Chrome/", name: "Chrome"},
		{token: "CriOS/", name: "Chrome"},
		{token: "Safari/", name: "Safari"},
	}
	systems = []product{
		{token: "Android", name: "Android"},
		{token: "iPhone", name: "iOS"},
		{token: "iPad", name: "iOS"},
		{token: "Windows", name: "Windows"},
		{token: "Mac OS", name: "macOS"},
		{token: "CrOS", name: "ChromeOS"},
		{token: "Linux", name: "Linux"},
	}
)

// Agent turns a User-Agent into a few fixed words by which a person can tell their sessions apart.
func Agent(userAgent string) string {
	browser := cmp.Or(firstIn(userAgent, browsers), "Other client")
	if system := firstIn(userAgent, systems); system != "" {
		return browser + " on " + system
	}
	return browser
}

// firstIn returns the name of the first product that userAgent shows, or "".
func firstIn(userAgent string, products []product) string {
	for _, p := range products {
		if strings.Contains(userAgent, p.token) {
			return p.name
		}
	}
	return ""
}
