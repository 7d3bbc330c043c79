package idp

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
)

// maxRSABits bounds the work of a verification, as crypto/tls does.
const maxRSABits = 8192

// keyValue is a public key without a certificate (XML Signature 1.1 §4.5.2, Metadata Interoperability §2.5.1).
type keyValue struct {
	Modulus  string `xml:"RSAKeyValue>Modulus"`
	Exponent string `xml:"RSAKeyValue>Exponent"`
	Curve    struct {
		URI string `xml:"URI,attr"`
	} `xml:"ECKeyValue>NamedCurve"`
	Point string `xml:"ECKeyValue>PublicKey"`
}

var curves = map[string]elliptic.Curve{
	"urn:oid:1.2.840.10045.3.1.7": elliptic.P256(),
	"urn:oid:1.3.132.0.34":        elliptic.P384(),
	"urn:oid:1.3.132.0.35":        elliptic.P521(),
}

// bareKey returns the key in k's Value, or else in its Encoded (§4.5.9).
func (k keyDescriptor) bareKey() (*x509.Certificate, error) {
	var key crypto.PublicKey
	der, err := textfile.Base64(k.Encoded)
	if k.Value != nil {
		key, err = k.Value.parse()
	} else if err == nil {
		key, err = x509.ParsePKIXPublicKey(der)
	}
	if err != nil {
		return nil, err
	}
	cert, err := textfile.BareKey(key)
	if err != nil {
		return nil, err
	}
	return cert, checkKeyType(cert)
}

func (k *keyValue) parse() (crypto.PublicKey, error) {
	if k.Modulus != "" {
		modulus, modulusErr := textfile.Base64(k.Modulus)
		exponent, exponentErr := textfile.Base64(k.Exponent)
		n := new(big.Int).SetBytes(modulus)
		e := new(big.Int).SetBytes(exponent)
		validModulus := modulusErr == nil && n.Bit(0) == 1 && n.BitLen() <= maxRSABits
		validExponent := exponentErr == nil && e.Bit(0) == 1 && e.BitLen() >= 2 && e.BitLen() <= 31
		if !validModulus || !validExponent {
			return nil, fmt.Errorf("its RSAKeyValue is damaged, or has over %d bits", maxRSABits)
		}
		return &rsa.PublicKey{N: n, E: int(e.Int64())}, nil
	}
	curve := curves[strings.TrimSpace(k.Curve.URI)]
	if curve == nil {
		return nil, errors.New("its KeyValue is neither RSA nor on the curve P-256, P-384 or P-521")
	}
	point, _ := textfile.Base64(k.Point)
	key, err := ecdsa.ParseUncompressedPublicKey(curve, point)
	if err != nil {
		return nil, errors.New("its ECKeyValue is damaged")
	}
	return key, nil
}
