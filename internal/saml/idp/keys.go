package idp

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
)

const minRSABits = 2048

var errTooManyKeys = fmt.Errorf("the IdP lists more than %d signing certificates; remove the retired ones there",
	maxCertificates)

// keyDescriptor is a KeyDescriptor (SAML Metadata §2.4.1.1). Without a use, it serves every purpose.
type keyDescriptor struct {
	Use          string    `xml:"use,attr"`
	Certificates []string  `xml:"KeyInfo>X509Data>X509Certificate"`
	Value        *keyValue `xml:"KeyInfo>KeyValue"`
	Encoded      string    `xml:"KeyInfo>DEREncodedKeyValue"`
}

// setKeys sets m.Certificates to every usable signing certificate.
// A broken one is only a warning while another works.
func (m *Metadata) setKeys(keys []keyDescriptor, opts Options) error {
	var firstProblem error
	count := 0
	for _, key := range keys {
		if use := strings.TrimSpace(key.Use); use != "" && !strings.EqualFold(use, "signing") {
			continue
		}
		var chain []*x509.Certificate
		for _, text := range key.Certificates {
			count++
			if count > maxCertificates {
				return errTooManyKeys
			}
			certs, err := textfile.Certificates([]byte(text))
			if strings.TrimSpace(text) == "" {
				err = errors.New("its X509Certificate element is empty")
			} else if err == nil {
				err = checkKeyType(certs[0])
			}
			if err != nil {
				m.warn("signing certificate %d is skipped: %v", count, err)
				firstProblem = cmp.Or(firstProblem, err)
				continue
			}
			chain = append(chain, certs[0])
		}
		// A bare key beside a certificate is the same key again.
		if len(chain) == 0 && (key.Value != nil || key.Encoded != "") {
			count++
			if count > maxCertificates {
				return errTooManyKeys
			}
			if cert, err := key.bareKey(); err != nil {
				m.warn("signing key %d is skipped: %v", count, err)
				firstProblem = cmp.Or(firstProblem, err)
			} else {
				m.trust(cert)
			}
		}
		for _, cert := range chain {
			if !textfile.IssuedAnother(cert, chain) {
				m.trust(cert)
			}
		}
	}
	if len(m.Certificates) == 0 {
		if firstProblem != nil {
			return fmt.Errorf("the metadata has no usable signing certificate: %w", firstProblem)
		}
		return errors.New("the metadata has no signing key " +
			"(a KeyDescriptor for signing with an X509Certificate or a KeyValue); " +
			"export it again with the signing certificate, or use an `idp` block with `certificate`")
	}
	for _, cert := range m.Certificates {
		if isWeak(cert) && !opts.AllowWeakCrypto {
			m.warn("the signing certificate %s has an RSA key under %d bits, so its signatures are refused; "+
				"replace it at the IdP, or set `allow_weak_crypto`", describe(cert), minRSABits)
		}
	}
	return nil
}

// trust adds cert to m.Certificates, unless it is there.
func (m *Metadata) trust(cert *x509.Certificate) {
	if !slices.ContainsFunc(m.Certificates, cert.Equal) {
		m.Certificates = append(m.Certificates, cert)
	}
}

func checkKeyType(cert *x509.Certificate) error {
	switch cert.PublicKey.(type) {
	case *rsa.PublicKey, *ecdsa.PublicKey:
		return nil
	}
	return fmt.Errorf("the key of %s is neither RSA nor ECDSA; have the IdP sign with one of those", describe(cert))
}

func isWeak(cert *x509.Certificate) bool {
	key, ok := cert.PublicKey.(*rsa.PublicKey)
	return ok && key.N.BitLen() < minRSABits
}

func describe(cert *x509.Certificate) string {
	return fmt.Sprintf("%.100q", cmp.Or(cert.Subject.CommonName, cert.Subject.String()))
}
