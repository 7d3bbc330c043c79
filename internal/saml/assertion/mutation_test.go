package assertion

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func elements(el *etree.Element) []*etree.Element {
	found := []*etree.Element{el}
	for child := range el.ChildElementsSeq() {
		found = append(found, elements(child)...)
	}
	return found
}

// mutate makes one random change to the structure under root.
func mutate(r *rand.Rand, root *etree.Element) {
	everything := elements(root)
	el, other := pick(r, everything...), pick(r, everything...)
	place := func(token etree.Token) { other.InsertChildAt(r.IntN(len(other.Child)+1), token) }
	switch kind := r.IntN(10); {
	case kind == 0 && el != root:
		el.Parent().RemoveChild(el)
	case kind == 1 && !slices.Contains(elements(el), other):
		el.Parent().RemoveChild(el)
		place(el)
	case kind == 2:
		place(el.Copy())
	case kind == 3:
		forged := el.Copy()
		for _, e := range elements(forged) {
			e.RemoveAttr("ID")
			if e.Tag == "NameID" || e.Tag == "AttributeValue" {
				e.SetText("admin")
			}
		}
		place(forged)
	case kind == 4 && el != root:
		wrapper := etree.NewElement(pick(r, "samlp:Extensions", "saml:Advice", "saml:Assertion", "Object"))
		el.Parent().InsertChildAt(el.Index(), wrapper)
		wrapper.AddChild(el)
	case kind == 5:
		el.CreateAttr(pick(r, "ID", "xml:id", "saml:ID", "xmlns:ID", "xmlns:Name",
			"xmlns:Format", "xmlns:InResponseTo", "xmlns:saml", "xmlns"),
			pick(r, "admin", assertionNS, xmltree.Attr(other, "ID")))
	case kind == 6 && len(el.Attr) > 0:
		el.RemoveAttr(el.Attr[r.IntN(len(el.Attr))].FullKey())
	case kind == 7:
		el.Space = pick(r, el.Space, other.Space, "")
		el.Tag = pick(r, el.Tag, other.Tag)
	case kind == 8:
		el.SetText("admin")
	default:
		text := el.Text()
		cut := r.IntN(len(text) + 1)
		el.SetText(text[:cut])
		el.CreateComment("")
		el.CreateCData(text[cut:])
	}
}

func TestNoAcceptedMutationChangesTheLogin(t *testing.T) {
	testenv.Slow(t)
	for name, protect := range protections {
		t.Run(name, func(t *testing.T) {
			l := newLogin()
			protect(l)
			want := l.accepted(t)
			root := testidp.Parse(l.XML())
			r := rand.New(rand.NewPCG(1, 2))
			accepted := 0
			const rounds = 400
			for round := range rounds {
				mutant := root.Copy()
				for range 1 + r.IntN(3) {
					mutate(r, mutant)
				}
				xml := testidp.Bytes(mutant)
				got, err := l.v.Verify(xml, now)
				if err == nil {
					accepted++
				}
				if refusal.CodeOf(err) == refusal.Internal || err == nil && !reflect.DeepEqual(got, want) {
					t.Fatalf("round %d: got %+v, %v for\n%s", round, got, err, xml)
				}
			}
			if accepted == 0 || accepted == rounds {
				t.Errorf("%d of %d passed, so the test shows nothing", accepted, rounds)
			}
		})
	}
}
