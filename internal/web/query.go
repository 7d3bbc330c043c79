package web

import (
	"net/url"
	"strings"
)

// QueryReadings lists the other queries that an app could take a well-formed one for. Apps keep the first or the last
// value of a repeated parameter, and some take several spellings of its name as one.
func QueryReadings(query string) []string {
	first, last := url.Values{}, url.Values{}
	isUnclear := false
	for pair := range strings.SplitSeq(query, "&") {
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, _ := url.QueryUnescape(rawName)
		value, _ := url.QueryUnescape(rawValue)
		isUnclear = isUnclear || first.Has(name)
		for _, reading := range []string{name, nameInPHP(name), strings.ToLower(name)} { // the last is ASP.NET's
			isUnclear = isUnclear || reading != name
			if !first.Has(reading) {
				first.Set(reading, value)
			}
			last.Set(reading, value)
		}
	}
	if !isUnclear {
		return nil
	}
	return []string{first.Encode(), last.Encode()}
}

// nameInPHP returns the key that a parameter has in $_GET: " do", "do\x00x" and "do[]" are all "do", and "a.b" is "a_b".
func nameInPHP(name string) string {
	name, _, _ = strings.Cut(strings.TrimLeft(name, " "), "\x00")
	if before, after, found := strings.Cut(name, "["); found && strings.Contains(after, "]") {
		name = before
	}
	return asUnderscores.Replace(name)
}

var asUnderscores = strings.NewReplacer(" ", "_", ".", "_", "[", "_")
