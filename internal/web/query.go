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
		for _, reading := range nameReadings(name) {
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

// ParameterNames lists every name that an app could find in a query, however badly that is formed.
func ParameterNames(query string) (names []string) {
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' || r == ';' }) {
		rawName, _, _ := strings.Cut(pair, "=")
		names = append(names, nameReadings(decodeAgain(strings.ReplaceAll(rawName, "+", " ")))...)
	}
	return names
}

// nameReadings returns a parameter's name as most apps read it, as PHP does, and as ASP.NET does.
func nameReadings(name string) []string {
	return []string{name, nameInPHP(name), strings.ToLower(name)}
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
