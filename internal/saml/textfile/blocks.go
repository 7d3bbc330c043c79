package textfile

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// The PEM labels that get their own treatment.
const (
	labelCertificate  = "CERTIFICATE"
	labelKey          = "PRIVATE KEY"
	labelEncryptedKey = "ENCRYPTED PRIVATE KEY"
	labelPublicKey    = "PUBLIC KEY"
	labelRequest      = "CERTIFICATE REQUEST"
	labelPKCS7        = "PKCS7"
	labelPKCS12       = "PKCS12"
)

// block is one object of a certificate or key file. DER gets the label that it would have in PEM.
type block struct {
	label string
	der   []byte
}

// PEM is found by these patterns, as encoding/pem silently skips blocks that are indented, joined
// into one line or damaged.
var (
	pemBegin = regexp.MustCompile(`-{4,5} ?BEGIN ([A-Z0-9 #]*[A-Z0-9]) ?-{4,5}`)
	pemEnd   = regexp.MustCompile(`-{4,5} ?END [A-Z0-9 #]+-{4,5}`)
)

// readBlocks returns at least one block from PEM, DER or the base64 of either.
func readBlocks(data []byte) ([]block, error) {
	if blocks := derBlocks(data); blocks != nil {
		return blocks, nil
	}
	text, err := decodeASCII(data)
	if err != nil {
		if isLongSequence(data) {
			return nil, errors.New("the DER data is cut off or damaged; export it again, as PEM (Base-64) if you can")
		}
		return nil, err
	}
	text = bytes.TrimSpace(text)
	switch {
	case len(text) == 0:
		return nil, errors.New("the file is empty; export it again")
	case text[0] == '<':
		return nil, errors.New("this is HTML or XML, not PEM or DER; " +
			"download the file itself, or give IdP metadata to `idp_metadata`")
	case pemBegin.Match(text):
		return pemBlocks(text)
	}
	decoded, err := Base64(strings.Trim(string(text), `"'`))
	if err == nil {
		if blocks := derBlocks(decoded); blocks != nil {
			return blocks, nil
		}
		if pemBegin.Match(decoded) {
			return pemBlocks(decoded)
		}
	}
	if bytes.HasPrefix(text, []byte("MII")) {
		return nil, errors.New("the base64 text is cut off or damaged; copy all of it again")
	}
	return nil, errors.New("this is not PEM, DER or base64 of either; " +
		"export it as PEM (Base-64), which begins with -----BEGIN")
}

func pemBlocks(text []byte) ([]block, error) {
	var blocks []block
	for at := 0; ; {
		begin := pemBegin.FindSubmatchIndex(text[at:])
		if begin == nil {
			return blocks, nil
		}
		start := at + begin[0]
		label := string(text[at+begin[2] : at+begin[3]])
		at += begin[1]
		end := pemEnd.FindIndex(text[at:])
		if end == nil {
			return nil, fmt.Errorf("the PEM block on line %d has no END line; copy all of it again", lineOf(text, start))
		}
		body := string(text[at : at+end[0]])
		at += end[1]
		if strings.Contains(body, "Proc-Type:") {
			blocks = append(blocks, block{label: labelEncryptedKey})
			continue
		}
		der, err := Base64(body)
		if err != nil {
			return nil, fmt.Errorf("the PEM block on line %d is not valid base64; copy it again", lineOf(text, start))
		}
		// The content outranks the label: Windows exports PKCS #7 as CERTIFICATE.
		// OpenSSL's TRUSTED CERTIFICATE has a second object, which is dropped.
		if found := derBlocks(der); found != nil {
			der = found[0].der
			// An RSA PUBLIC KEY keeps its label, as its content begins like a private key.
			if found[0].label != labelCertificate && label != "RSA "+labelPublicKey {
				label = found[0].label
			}
		}
		blocks = append(blocks, block{label: label, der: der})
	}
}

// isLongSequence reports whether data begins like a DER object of 256 bytes or more.
func isLongSequence(data []byte) bool { return bytes.HasPrefix(data, []byte{0x30, 0x82}) }

// derBlocks splits data into DER objects, or returns nil if it is anything else.
func derBlocks(data []byte) []block {
	if bytes.HasPrefix(data, []byte{0x30, 0x80, 0x02, 0x01, 0x03}) { // BER, as Java and browsers export it
		return []block{{label: labelPKCS12}}
	}
	var blocks []block
	for rest := cryptobyte.String(data); len(bytes.TrimLeft(rest, " \t\r\n\x00")) > 0; {
		var der cryptobyte.String
		if !rest.ReadASN1Element(&der, asn1.SEQUENCE) {
			return nil
		}
		blocks = append(blocks, block{label: labelOf(der), der: der})
	}
	return blocks
}

// labelOf tells DER objects apart by their first fields.
func labelOf(der cryptobyte.String) string {
	var fields, first cryptobyte.String
	var version int
	whole := der
	der.ReadASN1(&fields, asn1.SEQUENCE)
	switch {
	case fields.PeekASN1Tag(asn1.OBJECT_IDENTIFIER):
		return labelPKCS7
	case fields.PeekASN1Tag(asn1.INTEGER):
		if fields.ReadASN1Integer(&version) && version == 3 {
			return labelPKCS12
		}
		return labelKey
	case fields.ReadASN1(&first, asn1.SEQUENCE) && first.PeekASN1Tag(asn1.OBJECT_IDENTIFIER):
		if fields.PeekASN1Tag(asn1.OCTET_STRING) {
			return labelEncryptedKey
		}
		return labelPublicKey
	}
	if _, err := x509.ParseCertificateRequest(whole); err == nil {
		return labelRequest
	}
	return labelCertificate
}

func (b block) isCertificate() bool { return strings.HasSuffix(b.label, labelCertificate) }
func (b block) isPublicKey() bool   { return strings.HasSuffix(b.label, labelPublicKey) }
func (b block) isKey() bool         { return strings.HasSuffix(b.label, labelKey) }

// wrongKind returns the error for a file that has b in place of what wanted names.
func (b block) wrongKind(wanted string) error {
	switch {
	case b.label == labelPKCS12:
		return errors.New("this is a PKCS#12 bundle (.pfx, .p12); " +
			"convert it with `openssl pkcs12 -in FILE -nodes -out pair.pem`")
	case b.label == labelPKCS7:
		return errors.New("this is a PKCS#7 bundle (.p7b), which holds only certificates; " +
			"convert it with `openssl pkcs7 -print_certs -in FILE` (add `-inform DER` for a binary file)")
	case b.isCertificate():
		return fmt.Errorf("this is a certificate, not a %s; "+
			"give the key's file (`key_pair` takes the certificate first, then the key)", wanted)
	case b.isKey():
		return fmt.Errorf("this is a private key, not a %s; give the certificate's file, and keep the key secret", wanted)
	}
	return fmt.Errorf("this is a %.40s, not a %s; export the %[2]s itself", strings.ToLower(b.label), wanted)
}
