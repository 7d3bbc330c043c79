package review

import (
	"path"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web"
)

const (
	everything = "/*"
	// anyText stands for a pattern's * in a sample path. No configuration is likely to name it.
	anyText         = "~~"
	pathPlaceholder = "{http.request.uri.path}"
	// maxSources bounds the patterns that one rewrite or regular expression adds, as they multiply.
	maxSources = 100
)

// pathFor returns a sample path that pattern takes.
func pathFor(pattern string) string {
	return "/" + strings.TrimPrefix(strings.ReplaceAll(pattern, "*", anyText), "/")
}

// shown turns a sample path back into a pattern.
func shown(sample string) string { return strings.ReplaceAll(sample, anyText, "*") }

// patternsTaking lists those of patterns that take a sample path.
func patternsTaking(sample string, patterns []string) []string {
	return slices.DeleteFunc(slices.Clone(patterns), func(pattern string) bool { return !web.Match(pattern, sample) })
}

// patternsOf lists the paths that nodes tell apart, and those that their rewrites lead there.
func patternsOf(nodes []*sites.Node) []string {
	var all []string
	// gated has the patterns of each directive, and for each rewrite those that it leads to a directive's.
	gated := make([][]string, len(nodes))
	for i, n := range nodes {
		patterns := patternsAt(n)
		all = append(all, patterns...)
		if n.Kind == sites.Gate {
			gated[i] = patterns
		}
	}
	for i, n := range slices.Backward(nodes) {
		if _, ok := n.Handler.(*rewrite.Rewrite); !ok {
			continue
		}
		var targets []string
		for j, other := range nodes {
			if j > i && n.Leads(other) || j < i && other.Kind == sites.Gate && other.Leads(n) {
				targets = append(targets, gated[j]...)
			}
		}
		targets = sortedSet(targets)
		for _, target := range targets[:min(len(targets), maxSources)] {
			gated[i] = append(gated[i], sources(n, target)...)
		}
	}
	all = append(all, slices.Concat(gated...)...)
	all = append(all, overlapsWithFiles(nodes, sortedSet(all))...)
	all = slices.DeleteFunc(all, func(p string) bool { return p == "*" || p == everything || strings.Contains(p, "{") })
	return append([]string{everything}, sortedSet(all)...)
}

// overlapsWithFiles lists where a pattern of `public_files` meets one of others, as /skin/* and *.css do in
// /skin/*.css. A site may serve those paths as files, and no others of the pattern.
func overlapsWithFiles(nodes []*sites.Node, others []string) (overlaps []string) {
	add := func(folder, ending string) {
		if strings.HasSuffix(folder, "*") && strings.HasPrefix(ending, "*") && !web.IsScript(ending) {
			overlaps = append(overlaps, folder+ending[1:])
		}
	}
	for _, n := range nodes {
		if n.Kind != sites.Gate || n.Directive == nil {
			continue
		}
		for _, files := range n.Directive.PublicFiles {
			for _, other := range others {
				add(files, other)
				add(other, files)
			}
		}
	}
	return overlaps[:min(len(overlaps), maxSources)]
}

func patternsAt(n *sites.Node) (patterns []string) {
	if n.Kind == sites.Gate && n.Directive != nil {
		patterns = slices.Concat(n.Directive.Public, n.Directive.PublicFiles)
	}
	for _, m := range matchersAt(n) {
		switch m := m.(type) {
		case *caddyhttp.MatchPath:
			patterns = append(patterns, *m...)
		case *caddyhttp.MatchPathRE:
			patterns = append(patterns, examplesOf(m.Pattern)...)
		}
	}
	if n.Kind == sites.Gate {
		patterns = append(patterns, otherWaysTo(patterns)...)
	}
	return patterns
}

// otherWaysTo lists the paths that lead to the scripts and index files among patterns without being their names.
func otherWaysTo(patterns []string) (others []string) {
	for _, pattern := range patterns {
		if web.IsScript(pattern) {
			others = append(others, pattern+"/*")
		}
		if folder, name := path.Split(pattern); folder != "" && strings.HasPrefix(name, "index.") {
			others = append(others, folder)
		}
	}
	return others
}

// examplesOf returns patterns for some of the paths that a regular expression takes.
func examplesOf(expression string) (patterns []string) {
	re, err := syntax.Parse(expression, syntax.Perl)
	if err != nil {
		return nil
	}
	for _, text := range spell(re.Simplify()) {
		if !strings.HasPrefix(text, "/") {
			text = "*" + text
		}
		text, ends := strings.CutSuffix(text, "$")
		if !ends {
			text += "*"
		}
		bothStars := func(a, b rune) bool { return a == '*' && b == '*' }
		patterns = append(patterns, string(slices.CompactFunc([]rune(text), bothStars)))
	}
	return patterns
}

// spell returns some texts that re takes, with * for a character that can be nearly any, and $ for the end.
func spell(re *syntax.Regexp) (texts []string) {
	switch re.Op {
	case syntax.OpLiteral:
		if re.Flags&syntax.FoldCase != 0 {
			return []string{strings.ToLower(string(re.Rune))}
		}
		return []string{string(re.Rune)}
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL, syntax.OpCharClass:
		if len(re.Rune) == 0 || re.Rune[len(re.Rune)-1] == unicode.MaxRune {
			return []string{"*"}
		}
		return []string{string(re.Rune[len(re.Rune)-1])}
	case syntax.OpEndText:
		return []string{"$"}
	case syntax.OpAlternate, syntax.OpCapture, syntax.OpStar, syntax.OpPlus, syntax.OpQuest:
		for _, sub := range re.Sub {
			texts = append(texts, spell(sub)...)
		}
		return texts
	}
	texts = []string{""}
	for _, sub := range re.Sub {
		var longer []string
		for _, end := range spell(sub) {
			for _, start := range texts {
				longer = append(longer, start+end)
			}
		}
		texts = longer[:min(len(longer), maxSources)]
	}
	return texts
}

// sources guesses what the rewrite at n turns into target. A wrong guess is only one more sample.
func sources(n *sites.Node, target string) (guesses []string) {
	r := n.Handler.(*rewrite.Rewrite)
	guesses = spellingsUnder(r.StripPathPrefix, target)
	// starts are what the rewrite may take off the front of a path, and templates what it may build around one.
	var starts []string
	templates := []string{r.URI}
	for _, re := range r.PathRegexp {
		starts = append(starts, examplesOf(re.Find)...)
	}
	for _, m := range matchersAt(n) {
		switch m := m.(type) {
		case *caddyhttp.MatchPathRE:
			starts = append(starts, examplesOf(m.Pattern)...)
		case *fileserver.MatchFile:
			templates = append(templates, m.TryFiles...)
		}
	}
	for _, start := range starts {
		if folder := strings.Trim(start, "/*"); folder != "" {
			guesses = append(guesses, "/"+folder+"/"+strings.TrimPrefix(target, "/"))
		}
	}
	for _, template := range templates {
		template = strings.Replace(template, "{http.request.uri}", pathPlaceholder, 1)
		before, after, found := strings.Cut(template, pathPlaceholder)
		guess := strings.TrimSuffix(strings.TrimPrefix(target, before), after)
		if found && strings.HasPrefix(guess, "/") {
			guesses = append(guesses, guess)
		}
	}
	for _, s := range r.URISubstring {
		if s.Replace != "" {
			guesses = append(guesses, strings.Replace(target, s.Replace, s.Find, 1))
		} else {
			guesses = append(guesses, strings.TrimSuffix(s.Find, "/")+target)
		}
	}
	if !strings.HasSuffix(target, r.StripPathSuffix) {
		guesses = append(guesses, target+r.StripPathSuffix)
	}
	return guesses
}

// spellingsUnder lists the paths that lead to the page that target names, once prefix is stripped. target may be
// written with the prefix or without. Caddy strips a prefix with no slash after it, and passes a path without it.
func spellingsUnder(prefix, target string) []string {
	folder := "/" + strings.Trim(prefix, "/")
	if folder == "/" {
		return nil
	}
	page := strings.TrimPrefix(target, "/")
	if inside, ok := strings.CutPrefix(target, folder+"/"); ok {
		return []string{"/" + inside, folder + inside}
	}
	return []string{folder + "/" + page, folder + page}
}
