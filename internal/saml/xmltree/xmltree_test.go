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
	root := doc.Root()
	all := doc.Root().ChildElements()
	var matched string
	for _, child := range Children(root, "urn:a", "c") {
		matched += Attr(child, "n")
	}
	for name, c := range map[string]struct{ got, want string }{
		"children by namespace, not prefix": {got: matched, want: "23"},
		"the attribute without a prefix":    {got: Attr(root, "ID"), want: "plain"},
		"an inherited prefix":               {got: Namespace(all[0], "b"), want: "urn:b"},
		"a prefix declared again":           {got: Namespace(all[2], "b"), want: "urn:a"},
		"the inherited default":             {got: Namespace(all[1], ""), want: "urn:a"},
		"an emptied default":                {got: Namespace(all[3], ""), want: ""},
		"an undeclared prefix":              {got: Namespace(all[0], "z"), want: ""},
	} {
		if c.got != c.want {
			t.Errorf("%s: got %q, want %q", name, c.got, c.want)
		}
	}
}
