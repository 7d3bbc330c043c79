package xmltree

import (
	"testing"

	"github.com/beevik/etree"
)

func TestLookAlikesDoNotMatch(t *testing.T) {
	doc := etree.NewDocument()
	err := doc.ReadFromString(`<r xmlns="urn:a" xmlns:b="urn:b" xmlns:ID="declared" b:ID="prefixed" ID="plain">` +
		`<b:c n="1"/><c n="2"/><b:c xmlns:b="urn:a" n="3"/><c xmlns="" n="4"/></r>`)
	if err != nil {
		t.Fatal(err)
	}
	root, all := doc.Root(), doc.Root().ChildElements()
	var matched string
	for _, child := range Children(root, "urn:a", "c") {
		matched += Attr(child, "n")
	}
	for name, c := range map[string]struct{ got, want string }{
		"children by namespace, not prefix": {matched, "23"},
		"the attribute without a prefix":    {Attr(root, "ID"), "plain"},
		"an inherited prefix":               {Namespace(all[0], "b"), "urn:b"},
		"a prefix declared again":           {Namespace(all[2], "b"), "urn:a"},
		"the inherited default":             {Namespace(all[1], ""), "urn:a"},
		"an emptied default":                {Namespace(all[3], ""), ""},
		"an undeclared prefix":              {Namespace(all[0], "z"), ""},
	} {
		if c.got != c.want {
			t.Errorf("%s: got %q, want %q", name, c.got, c.want)
		}
	}
}
