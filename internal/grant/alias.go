package grant

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Alias rewrites the value Exact, or the values that match Pattern, to To.
type Alias struct {
	Exact   string
	Pattern *regexp.Regexp
	To      string
}

var referencePattern = regexp.MustCompile(`\$\$|\$\{(\w+)\}|\$(\w+)`)

// NewAlias returns an Alias for the value from. If from begins with ~, the rest is a regular expression.
// split is the text at which values are split before, or "".
func NewAlias(from, to, split string) (Alias, error) {
	expression, isPattern := strings.CutPrefix(from, "~")
	switch {
	case expression == "" || to == "":
		return Alias{}, errors.New("it needs a value and what it becomes")
	case !isPattern && split != "" && strings.Contains(from, split):
		return Alias{}, fmt.Errorf("it can never match, because values are first split at %q; remove split", split)
	case !isPattern:
		return Alias{Exact: from, To: to}, nil
	}
	pattern, err := regexp.Compile(expression)
	if err != nil {
		return Alias{}, err
	}
	// Go expands an unknown reference to nothing, which would turn ${3}admin into a global role.
	for _, match := range referencePattern.FindAllStringSubmatch(to, -1) {
		name := match[1] + match[2]
		n, err := strconv.Atoi(name)
		isNumberedGroup := err == nil && n <= pattern.NumSubexp()
		isNamedGroup := pattern.SubexpIndex(name) >= 0
		if name != "" && !isNumberedGroup && !isNamedGroup {
			return Alias{}, fmt.Errorf("%s names no group of the pattern; write references like ${1}", match[0])
		}
	}
	return Alias{Pattern: pattern, To: to}, nil
}

// rewrite returns what value becomes, and whether the alias applies to it.
func (a Alias) rewrite(value string) (string, bool) {
	if a.Pattern == nil {
		return a.To, value == a.Exact
	}
	match := a.Pattern.FindStringSubmatchIndex(value)
	if match == nil {
		return "", false
	}
	return string(a.Pattern.ExpandString(nil, a.To, value, match)), true
}
