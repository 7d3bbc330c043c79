package idp

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/asn1"
	"encoding/base64"
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"testing"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// sign appends a signature to the root element, after all its content.
func sign(text string, signer pair, adjust func(*dsig.SigningContext)) string {
	doc := etree.NewDocument()
	if err := doc.ReadFromString(text); err != nil {
		panic(err)
	}
	doc.Root().CreateAttr("ID", "_signed")
	signing := must(dsig.NewSigningContext(signer.key, [][]byte{signer.cert.Raw}))
	signing.Canonicalizer = dsig.MakeC14N10ExclusiveCanonicalizerWithPrefixList("")
	if adjust != nil {
		adjust(signing)
	}
	return must(etree.NewDocumentWithRoot(must(signing.SignEnveloped(doc.Root()))).WriteToString())
}

func signedBy(signers ...pair) (opts Options) {
	for _, signer := range signers {
		opts.Signers = append(opts.Signers, signer.cert)
	}
	return opts
}

func changeSignatureValue(doc string, change func(string) string) string {
	value := regexp.MustCompile(`SignatureValue>([^<]+)`).FindStringSubmatch(doc)[1]
	return strings.Replace(doc, value, change(value), 1)
}

func TestValidSignatures(t *testing.T) {
	doc := idpXML(testID, newKey)
	signed := sign(doc, oldKey, nil)
	standardECDSA := changeSignatureValue(sign(doc, newKey, nil), func(value string) string {
		var parts struct{ R, S *big.Int }
		must(asn1.Unmarshal(must(base64.StdEncoding.DecodeString(value)), &parts))
		return base64.StdEncoding.EncodeToString(append(parts.R.FillBytes(make([]byte, 32)),
			parts.S.FillBytes(make([]byte, 32))...))
	})
	for name, c := range map[string]struct {
		doc  string
		opts Options
	}{
		"RSA":                    {doc: signed, opts: signedBy(oldKey)},
		"second signer":          {doc: signed, opts: signedBy(newKey, oldKey)},
		"reissued, long expired": {doc: signed, opts: signedBy(newPair("reissued", oldKey.key, epoch.AddDate(-30, 0, 0)))},
		"mark and comment": {
			doc:  "\ufeff<!-- a -->" + strings.Replace(signed, "<Single", "<!-- b --><Single", 1),
			opts: signedBy(oldKey),
		},
		"spaces in the value": {
			doc:  changeSignatureValue(signed, func(v string) string { return "\n  " + v[:64] + "\n\t" + v[64:] }),
			opts: signedBy(oldKey),
		},
		"ECDSA as r‖s": {doc: standardECDSA, opts: signedBy(newKey)},
		"inclusive": {
			doc:  sign(doc, oldKey, func(c *dsig.SigningContext) { c.Canonicalizer = dsig.MakeC14N10RecCanonicalizer() }),
			opts: signedBy(oldKey),
		},
	} {
		t.Run(name, func(t *testing.T) { wantKeys(t, mustParse(t, c.doc, c.opts), newKey) })
	}
}

func TestLargeSignedAggregate(t *testing.T) {
	var members []string
	for i := range 1000 {
		members = append(members, idpXML(fmt.Sprint("idp", i), oldKey))
	}
	opts := signedBy(oldKey)
	opts.EntityID = testID
	members = append(members, idpXML(testID, newKey))
	wantKeys(t, mustParse(t, sign(aggregateXML("", members...), oldKey, nil), opts), newKey)
}

func TestRefusedSignatures(t *testing.T) {
	doc := idpXML(testID, newKey)
	signed := sign(doc, oldKey, nil)
	signature := regexp.MustCompile(`<ds:Signature .*</ds:Signature>`).FindString(signed)
	for _, c := range []struct{ doc, want string }{
		{doc: doc, want: "not signed"},
		{doc: aggregateXML("", signed), want: "not signed as a whole"},
		{doc: sign(doc, newKey, nil), want: "does not verify"},
		{doc: strings.Replace(signed, testSSO, "https://other.example.com/", 1), want: "does not verify"},
		{doc: strings.Replace(signed, signature, signature+signature, 1), want: "one Signature"},
		{doc: aggregateXML(`ID="_outer"`, signature, strings.Replace(signed, signature, "", 1)), want: "only a part"},
		{doc: changeSignatureValue(signed, func(string) string { return "*" }), want: "not base64"},
		{doc: "<!DOCTYPE a>" + signed, want: "DOCTYPE"},
		{doc: "<html>", want: "HTML page"},
	} {
		_, err := Parse([]byte(c.doc), signedBy(oldKey))
		testenv.ErrorHas(t, err, c.want)
	}
}

func TestOnlySignedBytesAreRead(t *testing.T) {
	// Canonicalization drops an unused namespace declaration, which encoding/xml would take for the attribute.
	signed := strings.Replace(sign(idpXML(testID, newKey), oldKey, nil), "><IDP", ` xmlns:entityID="other"><IDP`, 1)
	if m := mustParse(t, signed, signedBy(oldKey)); m.EntityID != testID {
		t.Errorf("got the entity ID %q", m.EntityID)
	}
}

func TestWeakSignaturesNeedConsent(t *testing.T) {
	doc := idpXML(testID, newKey)
	short := newPair("short", must(rsa.GenerateKey(rand.Reader, 1024)), epoch)
	sha1 := sign(doc, oldKey, func(c *dsig.SigningContext) {
		if err := c.SetSignatureMethod(dsig.RSASHA1SignatureMethod); err != nil {
			t.Fatal(err)
		}
	})
	for _, c := range []struct{ doc, want string }{
		{doc: sha1, want: "SHA-1"},
		{
			doc: regexp.MustCompile(`<ds:(Signature|Digest)Method `).ReplaceAllString(sha1,
				`$0 xmlns:Algorithm="urn:strong" `),
			want: "SHA-1",
		},
		{doc: sign(doc, short, nil), want: "under 2048 bits"},
	} {
		opts := signedBy(oldKey, short)
		_, err := Parse([]byte(c.doc), opts)
		testenv.ErrorHas(t, err, c.want)
		opts.AllowWeakCrypto = true
		wantKeys(t, mustParse(t, c.doc, opts), newKey)
	}
	wantTexts(t, mustParse(t, idpXML(testID, short), Options{}).Warnings, "allow_weak_crypto")
	wantTexts(t, mustParse(t, idpXML(testID, short), Options{AllowWeakCrypto: true}).Warnings)
}
