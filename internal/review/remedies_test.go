package review_test

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// mistake is a case from testdata/mistakes.txt, which explains the fields.
type mistake struct {
	name, short   string
	problem, also string
	remedy        *regexp.Regexp
	closes, opens string
	signsIn       string
}

func readMistakes(t *testing.T) (all []mistake) {
	data, err := os.ReadFile("testdata/mistakes.txt")
	testenv.Must(t, err)
	for block := range strings.SplitSeq(string(data), "\n\n") {
		if strings.HasPrefix(block, "#") {
			continue
		}
		fields := map[string]string{}
		for line := range strings.Lines(block) {
			key, value, _ := strings.Cut(line, " ")
			fields[key] = strings.TrimSpace(fields[key] + " " + strings.TrimSpace(value))
		}
		m := mistake{
			name:    fields["case"],
			short:   strings.ReplaceAll(fields["config"], "BASIC_AUTH", basicAuth),
			problem: fields["problem"],
			also:    fields["also"],
			remedy:  regexp.MustCompile(fields["remedy"]),
			closes:  fields["closes"],
			opens:   fields["opens"],
			signsIn: fields["login"],
		}
		if m.problem == "" || fields["remedy"] == "" {
			t.Fatalf("a case needs a problem and a remedy:\n%s", block)
		}
		all = append(all, m)
	}
	return all
}

var correction = regexp.MustCompile(`\[\[(.*?)=>(.*?)\]\]`)

// before returns the Caddyfile that has the mistake.
func (m mistake) before() string { return caddyfile(correction.ReplaceAllString(m.short, "$1")) }

// nextLine is what stands between the lines of a block, where a warning spells them out.
var nextLine = strings.NewReplacer("`, `", "\n", "` and `", "\n")

// after returns the Caddyfile with the correction. It copies words from the warning to the letter:
// they are put in after the short form has been written out.
func (m mistake) after(warning string) string {
	text := caddyfile(correction.ReplaceAllString(m.short, "$2"))
	for i, words := range m.remedy.FindStringSubmatch(warning) {
		text = strings.ReplaceAll(text, "<"+strconv.Itoa(i)+">", nextLine.Replace(words))
	}
	return text
}

// oneLineBlock is what a Caddyfile does not take.
var oneLineBlock = regexp.MustCompile("\\{ [^`]* \\}")

// warning returns the only warning that the mistake gives, but for that in m.also.
func (m mistake) warning(t *testing.T) string {
	t.Helper()
	found := reviewOf(t, m.before()).Warnings
	if m.also != "" {
		found = slices.DeleteFunc(found, func(warning string) bool { return strings.Contains(warning, m.also) })
	}
	if len(found) != 1 || !strings.Contains(found[0], m.problem) || !m.remedy.MatchString(found[0]) {
		t.Fatalf("want one warning with %q and %q, got %q", m.problem, m.remedy, found)
	}
	return found[0]
}

func TestEveryRemedyWorksAndOpensNothing(t *testing.T) {
	unseen := formatsOf(t, "problemf")
	untried := formatsOf(t, "remedyf")
	mistakes := readMistakes(t)
	ran := 0
	for _, m := range mistakes {
		t.Run(m.name, func(t *testing.T) {
			ran++
			warning := m.warning(t)
			if oneLineBlock.MatchString(warning) {
				t.Errorf("a block on one line cannot be pasted: %s", warning)
			}
			unseen = slices.DeleteFunc(unseen, func(format string) bool { return fitting(format).MatchString(warning) })
			untried = slices.DeleteFunc(untried, func(format string) bool { return m.applies(format, warning) })
			wantSilence(t, m.after(warning))
			for _, fault := range compareLoaded(t, m, m.before(), m.after(warning)) {
				t.Error(fault)
			}
		})
	}
	if ran < len(mistakes) {
		return // -run has picked some
	}
	for _, format := range unseen {
		t.Errorf("no case in testdata/mistakes.txt has the problem %q", format)
	}
	for _, format := range untried {
		t.Errorf("no case in testdata/mistakes.txt applies the remedy %q", format)
	}
}

func TestACorrectionThatOpensAPathIsNoticed(t *testing.T) {
	faults := compareLoaded(t, mistake{}, caddyfile("saml · PHP"), caddyfile("saml { public /index.php } PHP"))
	if want := "https://app.test/index.php?page=payroll was closed, and is open"; !slices.Contains(faults, want) {
		t.Errorf("got %q, want %q among them", faults, want)
	}
}

// compareLoaded serves each Caddyfile in turn. It lists what strangers
// gain by the change, and what m expects of the change and does not get.
func compareLoaded(t *testing.T, m mistake, before, after string) (faults []string) {
	urls := urlsFor(before, after)
	urls = append(urls, strings.Fields(m.closes+" "+m.opens)...)
	was := observe(t, before, urls, m.signsIn)
	is := observe(t, after, urls, m.signsIn)
	for _, url := range urls {
		old, changed := was.exposures[url], is.exposures[url]
		gained := old != absent && changed > old
		if gained != (url == m.opens) || url == m.closes && changed >= old {
			faults = append(faults, fmt.Sprintf("%s was %s, and is %s", url, old, changed))
		}
	}
	if m.signsIn != "" && was.signsIn {
		faults = append(faults, "the login at "+m.signsIn+" works without the remedy")
	}
	if m.signsIn != "" && !is.signsIn {
		faults = append(faults, "the login at "+m.signsIn+" fails with the remedy")
	}
	return faults
}

// observation is what real requests have shown of one configuration.
type observation struct {
	exposures map[string]exposure
	signsIn   bool
}

// observe serves a Caddyfile, asks for urls as a stranger, and signs in at login unless that is "".
func observe(t *testing.T, caddyfile string, urls []string, login string) observation {
	o := observation{exposures: map[string]exposure{}}
	t.Run("loaded", func(t *testing.T) {
		t.Chdir(fixtures["WWW"]) // the folder of a site with no `root`
		config, _ := adapt(t, caddyfile)
		server := serve(t, config)
		for _, url := range urls {
			o.exposures[url] = server.exposureOf(t, url)
		}
		o.signsIn = login != "" && server.signsIn(t, login)
	})
	return o
}

var formatVerb = regexp.MustCompile(`%(\\\[\d\\\])?[sdq]`)

// fitting returns an expression for the sentences of a format.
func fitting(format string) *regexp.Regexp {
	const withinASentence = `(\S|[^.] )+?`
	return regexp.MustCompile(formatVerb.ReplaceAllLiteralString(regexp.QuoteMeta(format), withinASentence))
}

// applies reports whether the words of warning that m's remedy matches begin in a sentence of that format.
func (m mistake) applies(format, warning string) bool {
	applied := m.remedy.FindStringIndex(warning)[0]
	return slices.ContainsFunc(fitting(format).FindAllStringIndex(warning, -1), func(span []int) bool {
		return span[0] <= applied && applied < span[1]
	})
}

// formatsOf reads from the package's source the format of every call to a function.
func formatsOf(t *testing.T, function string) (formats []string) {
	files, err := filepath.Glob("*.go")
	testenv.Must(t, err)
	for _, name := range files {
		file, err := parser.ParseFile(token.NewFileSet(), name, nil, 0)
		testenv.Must(t, err)
		for node := range ast.Preorder(file) {
			if call, ok := node.(*ast.CallExpr); ok && isNamed(call.Fun, function) {
				formats = append(formats, literalText(t, call.Args[0]))
			}
		}
	}
	if len(formats) == 0 {
		t.Fatalf("no call to %s was found in the source", function)
	}
	return formats
}

func isNamed(e ast.Expr, name string) bool {
	identifier, ok := e.(*ast.Ident)
	return ok && identifier.Name == name
}

// literalText returns the value of a string literal, or of a sum of them.
func literalText(t *testing.T, e ast.Expr) string {
	if sum, ok := e.(*ast.BinaryExpr); ok {
		return literalText(t, sum.X) + literalText(t, sum.Y)
	}
	literal, ok := e.(*ast.BasicLit)
	if !ok {
		t.Fatalf("a format must be written out, not %v", e)
	}
	text, err := strconv.Unquote(literal.Value)
	testenv.Must(t, err)
	return text
}
