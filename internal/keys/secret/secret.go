// Package secret reads options that may name a file or hold {env.X} and {file.X}.
package secret

import (
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
)

var secretPattern = regexp.MustCompile(`\{(env|file)\.[^{}]+\}`)

// Expand replaces {env.X} and {file.X}. Other braces, as in a password, stay.
// It fails if one of them gives nothing.
func Expand(text string) (expanded string, err error) {
	repl := caddy.NewReplacer()
	expanded = secretPattern.ReplaceAllStringFunc(text, func(placeholder string) string {
		value, _ := repl.GetString(placeholder[1 : len(placeholder)-1])
		if value == "" {
			err = fmt.Errorf("%s is empty or cannot be read; set it where Caddy runs", placeholder)
		}
		return value
	})
	return expanded, err
}

// readPEM returns the file that text names, or the PEM that its placeholder gives.
func readPEM(text string) ([]byte, error) {
	expanded, err := Expand(text)
	if err != nil || strings.Contains(expanded, "-----BEGIN") {
		return []byte(expanded), err
	}
	data, err := os.ReadFile(expanded)
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		return nil, fmt.Errorf("%s: %w", text, pathErr.Err) // the expansion may be a secret
	}
	return data, err
}

// Certificates reads certificates or public keys. Each of files is a path, or a placeholder that gives a path or PEM.
func Certificates(files ...string) (certs []*x509.Certificate, err error) {
	for _, file := range files {
		data, err := readPEM(file)
		if err != nil {
			return nil, err
		}
		more, err := textfile.Signers(data)
		if err != nil {
			return nil, fmt.Errorf("%.200s: %w", file, err)
		}
		certs = append(certs, more...)
	}
	return certs, nil
}

// Pair reads a certificate and its key. Each is a path, or a placeholder that gives a path or PEM.
func Pair(certificate, key string) (keys.Pair, error) {
	certPEM, certErr := readPEM(certificate)
	keyPEM, keyErr := readPEM(key)
	if err := errors.Join(certErr, keyErr); err != nil {
		return keys.Pair{}, err
	}
	return keys.Parse(certPEM, keyPEM)
}
