package testidp

import (
	"crypto"
	"crypto/ecdsa"
	"encoding/asn1"
	"encoding/base64"
	"math/big"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"
)

// Signing says how a message is signed.
type Signing struct {
	Key Key
	// Hash serves both signature and digest. Zero means SHA-256.
	Hash        crypto.Hash
	OmitKeyInfo bool
	// DER writes ECDSA signatures as ASN.1 in place of the standard r‖s.
	DER bool
}

// Sign puts an enveloped signature after el's Issuer, or first if it has none.
// el must itself declare the namespaces that it uses.
func (s Signing) Sign(el *etree.Element) {
	// Canonicalization rewrites the element that it is given.
	signature := must(s.context().ConstructSignature(el.Copy(), true))
	value := signature.SelectElement("SignatureValue")
	value.SetText(s.encode(must(base64.StdEncoding.DecodeString(value.Text()))))
	if s.OmitKeyInfo {
		signature.RemoveChild(signature.SelectElement("KeyInfo"))
	}
	at := 0
	if issuer := el.SelectElement("Issuer"); issuer != nil {
		at = issuer.Index() + 1
	}
	el.InsertChildAt(at, signature)
}

func (s Signing) context() *dsig.SigningContext {
	ctx := must(dsig.NewSigningContext(s.Key.Signer, [][]byte{s.Key.Cert.Raw}))
	ctx.Canonicalizer = dsig.MakeC14N10ExclusiveCanonicalizerWithPrefixList("")
	if s.Hash != 0 {
		ctx.Hash = s.Hash
	}
	return ctx
}

// encode returns a signature in base64. It rewrites an ECDSA one from ASN.1 to r‖s, unless s.DER is set.
func (s Signing) encode(signature []byte) string {
	if key, ok := s.Key.Signer.Public().(*ecdsa.PublicKey); ok && !s.DER {
		var pair struct{ R, S *big.Int }
		must(asn1.Unmarshal(signature, &pair))
		size := (key.Params().BitSize + 7) / 8
		signature = append(pair.R.FillBytes(make([]byte, size)), pair.S.FillBytes(make([]byte, size))...)
	}
	return base64.StdEncoding.EncodeToString(signature)
}
