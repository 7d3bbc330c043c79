package assertion

import (
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/xmlsig"
)

// method is a SignatureMethod of XML Signature, in the terms of crypto/x509.
type method struct {
	key       x509.PublicKeyAlgorithm
	algorithm x509.SignatureAlgorithm
}

var methods = map[string]method{
	dsig.RSASHA1SignatureMethod:     {key: x509.RSA, algorithm: x509.SHA1WithRSA},
	dsig.RSASHA256SignatureMethod:   {key: x509.RSA, algorithm: x509.SHA256WithRSA},
	dsig.RSASHA384SignatureMethod:   {key: x509.RSA, algorithm: x509.SHA384WithRSA},
	dsig.RSASHA512SignatureMethod:   {key: x509.RSA, algorithm: x509.SHA512WithRSA},
	dsig.ECDSASHA1SignatureMethod:   {key: x509.ECDSA, algorithm: x509.ECDSAWithSHA1},
	dsig.ECDSASHA256SignatureMethod: {key: x509.ECDSA, algorithm: x509.ECDSAWithSHA256},
	dsig.ECDSASHA384SignatureMethod: {key: x509.ECDSA, algorithm: x509.ECDSAWithSHA384},
	dsig.ECDSASHA512SignatureMethod: {key: x509.ECDSA, algorithm: x509.ECDSAWithSHA512},

	// RSA-PSS (RFC 6931 §2.3.10), which goxmldsig lacks, so that only a query can be signed with it.
	"http://www.w3.org/2007/05/xmldsig-more#sha256-rsa-MGF1": {key: x509.RSA, algorithm: x509.SHA256WithRSAPSS},
	"http://www.w3.org/2007/05/xmldsig-more#sha384-rsa-MGF1": {key: x509.RSA, algorithm: x509.SHA384WithRSAPSS},
	"http://www.w3.org/2007/05/xmldsig-more#sha512-rsa-MGF1": {key: x509.RSA, algorithm: x509.SHA512WithRSAPSS},
}

// signatures checks the signatures of one message against an IdP's keys.
type signatures struct {
	idp       *idp.Metadata
	allowWeak bool
	now       time.Time
	notes     *notes
	// anyVerified says that one of them has verified.
	anyVerified bool
}

// signers lists the keys in the metadata that could have signed by a method.
func (s *signatures) signers(methodURI string) (all []*x509.Certificate) {
	method, ok := methods[methodURI]
	for _, cert := range s.idp.Certificates {
		if ok && cert.PublicKeyAlgorithm == method.key {
			all = append(all, cert)
		}
	}
	return all
}

// acceptSignature records that a signature has verified, and refuses it if it is too weak. Only now is it
// safe to say that: sooner, it would tell a forger that a ciphertext decrypted.
func (s *signatures) acceptSignature(what string, cert *x509.Certificate, methodURI, digestURI string) error {
	s.anyVerified = true
	if weakness := weakness(cert, methodURI, digestURI); weakness != "" {
		if !s.allowWeak {
			return refusal.New(refusal.WeakCrypto,
				"expected SHA-256 or better and a strong key, but the %s is signed with %s", what, weakness)
		}
		s.notes.warn("the IdP signs with %s, which is weak", weakness)
	}
	// Metadata Interoperability §2.6.1: trust is in the key, not in the certificate's dates.
	if s.now.After(cert.NotAfter) {
		s.notes.warn("the IdP's signing certificate expired on %s", cert.NotAfter.UTC().Format(time.DateOnly))
	}
	s.notes.passed("signature",
		"the %s is signed with %s by the key of %s", what, methodURI, certificate{Certificate: cert})
	return nil
}

// weakness names what is weak about a signature, or returns "".
func weakness(cert *x509.Certificate, methodURI, digestURI string) string {
	if methodURI == dsig.RSASHA1SignatureMethod || methodURI == dsig.ECDSASHA1SignatureMethod {
		return "the SHA-1 algorithm " + methodURI
	}
	if digestURI == xmlsig.SHA1Digest {
		return "the SHA-1 digest " + digestURI
	}
	switch key := cert.PublicKey.(type) {
	case *rsa.PublicKey:
		if key.N.BitLen() < 2048 {
			return fmt.Sprintf("an RSA key of %d bits", key.N.BitLen())
		}
	case *ecdsa.PublicKey:
		if key.Params().BitSize < 256 {
			return fmt.Sprintf("an ECDSA key of %d bits", key.Params().BitSize)
		}
	}
	return ""
}

// certificate prints as an operator would look it up at the IdP.
type certificate struct{ *x509.Certificate }

func (c certificate) String() string {
	return fmt.Sprintf("%.100q (SHA-256 %X)", c.Subject.String(), sha256.Sum256(c.Raw))
}

// UnknownKey reports whether err is about a signature that may be by a key
// that the metadata lacks, so that refreshing it is worth a try.
func UnknownKey(err error) bool {
	_, ok := errors.AsType[unknownKeyError](err)
	return ok
}

type unknownKeyError struct{ error }

func (u unknownKeyError) Unwrap() error { return u.error }

// unknownKey refuses a signature that no key verifies. got says what is known of its signer.
func (s *signatures) unknownKey(what, got string) error {
	trusted := make([]certificate, len(s.idp.Certificates))
	for i, cert := range s.idp.Certificates {
		trusted[i] = certificate{Certificate: cert}
	}
	e := badSignature("no key of %q verifies the %s: got %s, expected one of %s", s.idp.EntityID, what, got, trusted).
		Fix("Load the current metadata of the IdP application that posts to this connection: " +
			"its signing key may have changed.")
	return unknownKeyError{error: e}
}

func badSignature(format string, args ...any) *refusal.Error {
	return refusal.New(refusal.InvalidSignature, format, args...)
}
