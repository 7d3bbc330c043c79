package redistest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"strconv"
	"time"
)

// Transport is what the servers of a Sentinel or Cluster speak, to clients and to each other.
type Transport int

// TLS is as in Options.
const (
	Plain Transport = iota
	TLS
)

// useTLS makes one self-signed certificate, which serves as the authority, the server's and the client's.
func (s *Server) useTLS() []string {
	s.t.Helper()
	must := func(err error) {
		if err != nil {
			s.t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(err)
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "redistest"},
		NotBefore:             time.Now().Add(-time.Hour),
		NotAfter:              time.Now().Add(24 * time.Hour),
		IPAddresses:           []net.IP{net.ParseIP(host)},
		KeyUsage:              x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
		IsCA:                  true,
		BasicConstraintsValid: true,
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	must(err)
	s.CertFile = s.write("cert.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}))
	s.KeyFile = s.write("key.pem", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
	s.CAFile = s.CertFile

	pair, err := tls.LoadX509KeyPair(s.CertFile, s.KeyFile)
	must(err)
	s.tls = &tls.Config{RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{pair}}
	s.tls.RootCAs.AddCert(pair.Leaf)
	return s.useTLSOf(s)
}

// RenewTLS replaces the certificate in its files with an unrelated one, which the running server
// takes up. It then drops its clients, who must have read the files again to come back.
func (s *Server) RenewTLS() {
	s.t.Helper()
	before := s.tls
	s.useTLS()
	renewed := s.tls
	s.tls = before
	// Setting any TLS option makes Redis read its files again.
	s.Do("CONFIG", "SET", "tls-session-cache-timeout", "301")
	s.tls = renewed
	s.Do("CLIENT", "KILL", "TYPE", "normal")
}

// useTLSOf makes s speak TLS with the certificate of peer, if that has one.
func (s *Server) useTLSOf(peer *Server) []string {
	if peer.tls == nil {
		return nil
	}
	s.tls = peer.tls
	s.CAFile = peer.CAFile
	s.CertFile = peer.CertFile
	s.KeyFile = peer.KeyFile
	return []string{
		"port 0", "tls-replication yes", "tls-cluster yes",
		"tls-port " + s.port,
		"tls-cert-file " + strconv.Quote(s.CertFile),
		"tls-key-file " + strconv.Quote(s.KeyFile),
		"tls-ca-cert-file " + strconv.Quote(s.CAFile),
	}
}
