package assertion

import (
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

func benchmark(b *testing.B, name string, l *login, c change, want refusal.Code) {
	b.Run(name, func(b *testing.B) {
		c(l)
		xml := l.bytes()
		b.ReportAllocs()
		for b.Loop() {
			if _, err := l.v.Verify(xml, now); refusal.CodeOf(err) != want {
				b.Fatal(err)
			}
		}
		b.ReportMetric(float64(len(xml)), "xml-bytes")
	})
}

func BenchmarkVerify(b *testing.B) {
	benchmark(b, "typical", withGroups(10), all(), "")
	benchmark(b, "both signed", withGroups(10), signBoth, "")
	benchmark(b, "encrypted", withGroups(10), encrypt, "")
	benchmark(b, "500 values", withGroups(500), all(), "")
	benchmark(b, "5000 values", withGroups(5000), all(), "")
	benchmark(b, "500 values encrypted", withGroups(500), encrypt, "")
	benchmark(b, "5000 values encrypted", withGroups(5000), encrypt, "")
}

// BenchmarkLibrary is what BenchmarkVerify/typical must not exceed.
func BenchmarkLibrary(b *testing.B) {
	l := withGroups(10)
	xml := l.XML()
	verify := crewjam(l)
	b.ReportAllocs()
	for b.Loop() {
		if err := verify(xml); err != nil {
			b.Fatal(err)
		}
	}
}

// stuffed fills the assertion up to every limit at once.
func stuffed(l *login) {
	const depth, count = MaxDepth - 4, MaxElements - 100
	element := `<n0:a n1:b="" n2:b="" n3:b="" n4:b="">` + strings.Repeat("x", MaxXML/count-50) + `</n0:a>`
	l.replace("<saml:Subject>", "<a"+numbered(` xmlns:n%d="`+strings.Repeat("u", MaxName)+`"`, MaxNamespaces-3)+">"+
		strings.Repeat("<a>", depth)+strings.Repeat(element, count)+strings.Repeat("</a>", depth+1)+"<saml:Subject>")
}

func BenchmarkWorst(b *testing.B) {
	const forged = refusal.InvalidSignature
	benchmark(b, "past a limit", newLogin(), func(l *login) {
		l.replace("staff", strings.Repeat("<a/>", MaxXML/5))
	}, refusal.TooLarge)
	benchmark(b, "unsigned", newLogin(), all(stuffed, func(l *login) { l.SignAssertion = false }), forged)
	benchmark(b, "other key", newLogin(), all(stuffed, otherKey), forged)
	// A SignedInfo taken from any genuine response gets as far as the digest.
	benchmark(b, "borrowed signature", newLogin(), stuffed, forged)
	benchmark(b, "most key tries", newLogin(), all(encrypt, decoys(MaxUnsignedUnwraps, "")), refusal.CannotDecrypt)
}
