package release

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
)

// block is a place in a Caddyfile: the words before each brace that is open there.
type block []string

func (b block) String() string { return strings.Join(b, " { ") }

// around returns a Caddyfile with line in the block.
func (b block) around(line string) string {
	return strings.Join(b, " {\n") + " {\n" + line + strings.Repeat("\n}", len(b))
}

var (
	placeInFile   = regexp.MustCompile(`, at \S+:\d+.*`)
	listedOptions = regexp.MustCompile(`unknown option "nonsense" in \S+; use one of: (.*)`)
	quotedUsage   = regexp.MustCompile("; write `(.*?)`")
	listedKinds   = regexp.MustCompile(`; use (?:one of: )?((?:[\w-]+(?:, | or ))+[\w-]+)`)
	keyword       = regexp.MustCompile(`^[a-z]`)
)

// caddyfileOptions lists every option, with the numbers of arguments and the keywords that it takes. It learns them
// from the adapter, which answers an unknown option with those of its block, and a misused one with its usage.
func caddyfileOptions(t *testing.T, b build) []string {
	n := fleet.New(t).Configure(newNode(t, b.binary), fleet.Config{})
	n.Start()
	adapter := adapter{t: t, node: n}
	return slices.Concat(
		adapter.describeBlock(block{"", "saml"}),
		adapter.describeBlock(block{"a.example", "saml"}),
		adapter.describeBlock(block{"a.example", "saml_verify"}),
	)
}

// adapter is the Caddyfile adapter of a running node.
type adapter struct {
	t    *testing.T
	node *programs.Node
}

// complaint returns the part that pattern captures of the error about line, or "" if it does not match.
func (a adapter) complaint(in block, line string, pattern *regexp.Regexp) string {
	caddyfile := strings.NewReader(in.around(line))
	reply := a.node.CallAdmin(http.MethodPost, "/adapt", caddyfile, "Content-Type", "text/caddyfile")
	message := expect.JSON[struct{ Error string }](a.t, reply, http.StatusBadRequest).Error
	message = placeInFile.ReplaceAllString(message, "")
	if match := pattern.FindStringSubmatch(message); match != nil {
		return match[1]
	}
	return ""
}

func (a adapter) describeBlock(in block) []string {
	names := a.complaint(in, "nonsense", listedOptions)
	if names == "" {
		return nil
	}
	var items []string
	for name := range strings.SplitSeq(names, ", ") {
		items = append(items, a.describeOption(in, name)...)
	}
	return items
}

func (a adapter) describeOption(in block, name string) []string {
	usage := a.complaint(in, name+` ""`, quotedUsage)
	if usage == "" {
		a.t.Fatalf("the adapter gives no usage for %s in %s", name, in)
	}
	usage, takesBlock := strings.CutSuffix(usage, " { }")
	parameters := strings.Fields(usage)[1:]
	option := fmt.Sprint(in, " { ", name)

	var items []string
	for _, count := range argumentCounts(parameters) {
		items = append(items, option+" with arguments: "+count)
	}
	for i, parameter := range parameters {
		words := keywords(parameter)
		if parameter == "KIND" {
			kinds := a.complaint(in, name+" nonsense x", listedKinds)
			words = without(strings.Fields(strings.ReplaceAll(kinds, ",", "")), []string{"or"})
		}
		for _, word := range words {
			items = append(items, fmt.Sprintf("%s with %s as argument %d", option, word, i+1))
		}
	}
	if !takesBlock {
		return items
	}

	var inner []string
	for _, opening := range openings(name, parameters) {
		inner = append(inner, a.describeBlock(append(slices.Clone(in), opening))...)
	}
	if len(inner) == 0 {
		a.t.Fatalf("found no option in the block of %s", option)
	}
	return append(items, inner...)
}

// argumentCounts lists how many arguments fit the parameters of a usage, such as ONE [OPTIONAL] MANY...
func argumentCounts(parameters []string) []string {
	var counts []string
	for i, parameter := range parameters {
		if strings.HasPrefix(parameter, "[") {
			counts = append(counts, fmt.Sprint(i))
		}
	}
	counts = append(counts, fmt.Sprint(len(parameters)))
	if strings.Contains(strings.Join(parameters, " "), "...") {
		counts = append(counts, "many")
	}
	return counts
}

// keywords returns the choices of a parameter such as on|off. Those in capitals stand for any value.
func keywords(parameter string) []string {
	choices := strings.Split(strings.Trim(parameter, "[]."), "|")
	return slices.DeleteFunc(choices, func(choice string) bool { return !keyword.MatchString(choice) })
}

// openings returns the lines that may open an option's block: for each keyword that it begins with,
// one for each number of arguments.
func openings(name string, parameters []string) []string {
	if len(parameters) == 0 {
		return []string{name}
	}
	firsts := keywords(parameters[0])
	if len(firsts) == 0 {
		firsts = []string{"x"}
	}
	var lines []string
	for _, first := range firsts {
		for others := range len(parameters) {
			lines = append(lines, name+" "+first+strings.Repeat(" x", others))
		}
	}
	return lines
}
