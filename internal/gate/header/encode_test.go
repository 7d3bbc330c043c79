package header

import (
	"math"
	"net/url"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

// FuzzList holds that an app which splits a list finds whole items, in order, and no control character.
func FuzzList(f *testing.F) {
	for _, seed := range [][3]string{
		{"a,b", "c", ","},
		{"a:", ":b", "::"},
		{"zoë|x", "100%", "|"},
		{"a;b", "c d", "; "},
		{"a\r\nX: y", "\xff\u0085", " "},
	} {
		f.Add(seed[0], seed[1], seed[2])
	}
	f.Fuzz(func(t *testing.T, first, second, separator string) {
		if !IsSeparator(separator) || first == "" || second == "" {
			return
		}
		for _, e := range []Encoding{Percent, UTF8} {
			items := []string{first, "middle", second}
			list, leftOut, _ := e.List(items, separator, math.MaxInt)
			got := strings.Split(list, separator)
			for i := range got {
				if e == Percent {
					got[i], _ = url.PathUnescape(got[i])
				}
			}
			want := slices.DeleteFunc(items, func(item string) bool { return slices.Contains(leftOut, item) })
			all := list + e.Value(first)
			if !slices.Equal(got, want) || e == Percent && leftOut != nil || strings.ContainsFunc(all, unicode.IsControl) ||
				!utf8.ValidString(all) {
				t.Errorf("%s: %q reads as %q, want %q", e, list, got, want)
			}
		}
	})
}
