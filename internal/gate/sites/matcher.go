package sites

import (
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"

	"github.com/caddysaml/caddy-saml/internal/web"
)

// Matcher is a directive's own matcher. It also takes a request whose query an app could read
// in another way than Go does. The zero Matcher takes every request.
type Matcher struct {
	Sets caddyhttp.MatcherSets
	// withoutQuery is Sets less the matchers that may read the query. It is nil if none may.
	withoutQuery caddyhttp.MatcherSets
	// parameters holds the names of all the parameters that they may read, among other words. It has anyParameter
	// if those cannot be known.
	parameters []string
}

const anyParameter = "*"

// NewMatcher takes provisioned matchers.
func NewMatcher(sets caddyhttp.MatcherSets) Matcher {
	m := Matcher{Sets: sets}
	if slices.ContainsFunc(slices.Concat(sets...), mayReadQuery) {
		m.parameters = parametersIn(sets)
		for _, set := range sets {
			m.withoutQuery = append(m.withoutQuery, slices.DeleteFunc(slices.Clone(set), mayReadQuery))
		}
	}
	return m
}

// takes leaves r as it was.
func (m Matcher) takes(r *http.Request) (bool, error) {
	taken, err := m.Sets.AnyMatchWithError(r)
	if taken || err != nil || m.withoutQuery == nil {
		return taken, err
	}
	if _, err := url.ParseQuery(r.URL.RawQuery); err != nil {
		// Go gives up at a semicolon or a stray %, where apps read on. What cannot be read counts as matched,
		// unless it is plainly about something else, as gitweb's ?p=tools.git;a=summary is to `query service=...`.
		if !slices.ContainsFunc(append(web.ParameterNames(r.URL.RawQuery), anyParameter), m.mayRead) {
			return false, nil
		}
		return m.withoutQuery.AnyMatchWithError(r)
	}
	sent := r.URL.RawQuery
	defer func() { r.URL.RawQuery = sent }()
	for _, reading := range web.QueryReadings(sent) {
		r.URL.RawQuery = reading
		if taken, err := m.Sets.AnyMatchWithError(r); taken || err != nil {
			return taken, err
		}
	}
	return false, nil
}

func (m Matcher) mayRead(parameter string) bool { return slices.Contains(m.parameters, parameter) }

// parametersIn returns the value of Matcher.parameters.
func parametersIn(sets caddyhttp.MatcherSets) (names []string) {
	for _, matcher := range slices.Concat(sets...) {
		if !mayReadQuery(matcher) {
			continue
		}
		switch m := matcher.(type) {
		case *caddyhttp.MatchNot:
			names = append(names, parametersIn(m.MatcherSets)...)
		case *caddyhttp.MatchQuery:
			names = slices.AppendSeq(names, maps.Keys(*m))
			if hasPlaceholder(slices.Collect(maps.Keys(*m))) {
				names = append(names, anyParameter)
			}
		case *caddyhttp.MatchExpression:
			names = append(names, parametersInExpression(m.Expr)...)
		default:
			names = append(names, anyParameter)
		}
	}
	return names
}

// parametersInExpression returns the strings of an expression, and the names in its {query.NAME}.
func parametersInExpression(expression string) (names []string) {
	for _, text := range quoted.FindAllString(expression, -1) {
		names = append(names, text[1:len(text)-1])
	}
	for _, found := range placeholder.FindAllString(expression, -1) {
		if _, name, isParameter := strings.Cut(strings.Trim(found, "{}"), "uri.query."); isParameter {
			names = append(names, name)
		} else if mayHoldQuery(found) {
			names = append(names, anyParameter)
		}
	}
	if callsOnVariables.MatchString(expression) {
		names = append(names, anyParameter)
	}
	return names
}

// mayReadQuery is true unless a matcher, which Caddy keeps as `any`, is known not to depend on the query.
func mayReadQuery(matcher any) bool {
	switch m := matcher.(type) {
	case *caddyhttp.MatchNot:
		return slices.ContainsFunc(slices.Concat(m.MatcherSets...), mayReadQuery)
	case *caddyhttp.MatchExpression:
		placeholders := placeholder.FindAllString(m.Expr, -1)
		return callsOnQuery.MatchString(m.Expr) || slices.ContainsFunc(placeholders, mayHoldQuery)
	case *caddyhttp.VarsMatcher:
		return slices.ContainsFunc(slices.Collect(maps.Keys(*m)), mayHoldQuery)
	case *caddyhttp.MatchVarsRE:
		return slices.ContainsFunc(slices.Collect(maps.Keys(*m)), mayHoldQuery)
	case *caddyhttp.MatchPath, *caddyhttp.MatchPathRE, *caddyhttp.MatchHost, *caddyhttp.MatchMethod,
		*caddyhttp.MatchHeader, *caddyhttp.MatchHeaderRE, *caddyhttp.MatchProtocol, *caddyhttp.MatchTLS,
		*caddyhttp.MatchRemoteIP, *caddyhttp.MatchClientIP, *fileserver.MatchFile:
		return false
	}
	return !IsOurMatcher(matcher)
}

var (
	callsOnQuery     = regexp.MustCompile(`\b(query|vars|vars_regexp|ph|url_pattern)\s*\(`)
	callsOnVariables = regexp.MustCompile(`\b(vars|vars_regexp|ph|url_pattern)\s*\(`)
	quoted           = regexp.MustCompile(`'[^']*'|"[^"]*"`)
	placeholder      = regexp.MustCompile(`\{[A-Za-z][\w.-]*\}`)
)

// mayHoldQuery takes a placeholder or the name of a variable. What `map` or `vars` have set may come from anywhere.
func mayHoldQuery(name string) bool {
	for _, known := range []string{"{http.request.", "{http.auth.", "{env.", "{time.", "{system."} {
		if strings.HasPrefix(name, known) {
			return strings.Contains(name, "uri.query") || strings.Contains(name, "uri.prefixed_query")
		}
	}
	return true
}
