package textfile

import (
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"slices"
)

var errNotRSA = errors.New("the key is not an RSA key, which SAML encryption needs; make a pair with " +
	"`openssl req -x509 -newkey rsa:3072 -nodes -days 3650 -subj /CN=saml -keyout sp.key -out sp.crt`")

// RSAKey returns the private key of a PKCS #1 or PKCS #8 file in PEM, DER or
// bare base64. Certificates beside it are ignored. Errors never quote the key.
func RSAKey(data []byte) (*rsa.PrivateKey, error) {
	blocks, err := readBlocks(data)
	if err != nil {
		return nil, err
	}
	at := slices.IndexFunc(blocks, block.isKey)
	if at < 0 {
		return nil, blocks[0].wrongKind("private key")
	}
	if slices.ContainsFunc(blocks[at+1:], block.isKey) {
		return nil, errors.New("the file holds several private keys; give each its own file and `key_pair` line")
	}
	found := blocks[at]
	switch found.label {
	case labelEncryptedKey:
		return nil, errors.New("the key is encrypted with a passphrase; " +
			"write a plain copy with `openssl pkey -in FILE -out sp.key`")
	case "OPENSSH PRIVATE KEY":
		return nil, errors.New("this is an OpenSSH key; convert a copy of it with `ssh-keygen -p -m PKCS8 -f FILE`")
	}
	if key, err := x509.ParsePKCS1PrivateKey(found.der); err == nil {
		return key, nil
	}
	if _, err := x509.ParseECPrivateKey(found.der); err == nil {
		return nil, errNotRSA
	}
	parsed, err := x509.ParsePKCS8PrivateKey(found.der)
	if err != nil {
		return nil, errors.New("the key is damaged or not an RSA key; check it with `openssl rsa -check -noout -in FILE`")
	}
	key, ok := parsed.(*rsa.PrivateKey)
	if !ok {
		return nil, errNotRSA
	}
	return key, nil
}
