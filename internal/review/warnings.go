package review

import (
	"fmt"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
)

// The tests read the format of every problemf and remedyf from the source.
// They fail unless a case in testdata/mistakes.txt has that problem, or applies that remedy.

// problem is the part of a warning that says what is wrong. Problems of one kind have the same format.
type problem struct{ format, text string }

func problemf(format string, args ...any) problem {
	return problem{format: format, text: fmt.Sprintf(format, args...)}
}

// remedy is one change that ends a problem. It must open nothing to strangers, whatever else the site has.
type remedy struct{ text string }

func remedyf(format string, args ...any) remedy {
	return remedy{text: fmt.Sprintf(format, args...)}
}

// warnings collects what the checks find.
type warnings struct {
	texts []string
	seen  map[subject]bool
}

// subject is what a warning is about, so that it is given once however many requests show it.
type subject struct {
	site string
	node *sites.Node
	// words is the problem's format if there is a node, and otherwise its text.
	words string
}

func newWarnings() *warnings { return &warnings{seen: map[subject]bool{}} }

// add adds a warning, unless n has one of its kind. With a nil n, only the same words count as the same.
func (w *warnings) add(site string, n *sites.Node, p problem, first remedy, others ...remedy) {
	about := subject{site: site, node: n, words: p.format}
	if n == nil {
		about.words = p.text
	}
	if w.seen[about] {
		return
	}
	w.seen[about] = true
	sentences := []string{site + ":", p.text, first.text}
	for _, other := range others {
		sentences = append(sentences, other.text)
	}
	w.texts = appendNew(w.texts, strings.Join(sentences, " "))
}

// firstFew joins the first few of items, and counts the rest.
func firstFew(items []string) string {
	const most = 4
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most-1], ", "), len(items)-most+1)
	}
	return strings.Join(items, ", ")
}

// block spells out a block with one line in it, as a Caddyfile does not take that on a single line.
func block(opening, line string) string {
	return fmt.Sprintf("the three lines `%s {`, `%s` and `}`", opening, line)
}
