package redisstore

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"
)

// Config says where Redis is. Only URL is required.
type Config struct {
	// URL is redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], or rediss:// for TLS.
	// With SentinelMaster it names the first sentinel, while its credentials
	// and database are those of the data nodes.
	URL string

	// Prefix begins every key. The default is "saml:".
	Prefix string

	// Addresses are further sentinels or cluster seeds, as HOST:PORT.
	Addresses []string

	// SentinelMaster is the name under which the sentinels know the master.
	SentinelMaster, SentinelUsername, SentinelPassword string

	// Cluster says that URL names a node of a Redis Cluster.
	Cluster bool

	// Username and Password each override the URL's.
	Username, Password string

	// CAFile replaces the system's roots. CertFile and KeyFile are a client certificate.
	CAFile, CertFile, KeyFile string

	// Passive is for commands. Such a store leaves an empty Redis unmarked, so that the first
	// server still finds it empty. Upgrade marks it.
	Passive bool

	// The callbacks may be called concurrently, and must not call Close.

	// OnError is called when Redis cannot be used, and once a minute while that lasts.
	// It is also called once when Redis begins to refuse writes.
	OnError func(error)
	// OnWarning is called when something fails that the store can do without.
	OnWarning func(error)
	// OnRecovery is called when what OnError was told has ended, and when Redis announces changes again.
	OnRecovery func()
	// OnEmpty is called when Redis has never been used, or it or one of its masters has lost its data.
	OnEmpty func()
	// OnRestore is called when data from before such a loss is back.
	OnRestore func()

	// trackingRetry is how often a Redis that refused tracking is asked again.
	trackingRetry time.Duration
	// reserveSize replaces defaultReserve in tests.
	reserveSize int64
}

// settings is a Config that has been checked and completed.
type settings struct {
	Config
	seeds    []string // the URL's HOST:PORT, then Addresses
	host     string   // of the URL
	database int
	tls      *tls.Config // nil for plain TCP
}

// Fingerprint checks c and the files that it names, without using the network. It returns a digest of
// c's values and of what those files hold now: Configs with the same fingerprint can share a Store.
// Its errors quote no part of the URL or of an address, where a password may hide.
func (c Config) Fingerprint() (string, error) {
	if _, err := c.resolve(); err != nil {
		return "", err
	}
	digest := sha256.New()
	fmt.Fprintf(digest, "%#v", c)
	for _, path := range []string{c.CAFile, c.CertFile, c.KeyFile} {
		if path == "" {
			continue
		}
		content, err := os.ReadFile(path)
		if err != nil {
			return "", fmt.Errorf("redis: %w", err)
		}
		fmt.Fprintf(digest, "%q", content)
	}
	return fmt.Sprintf("%x", digest.Sum(nil)), nil
}

// resolve checks c, reads its TLS files and fills in the defaults.
func (c Config) resolve() (*settings, error) {
	s := &settings{Config: c}
	s.Prefix = cmp.Or(c.Prefix, "saml:")
	s.trackingRetry = cmp.Or(c.trackingRetry, time.Minute)
	s.reserveSize = cmp.Or(c.reserveSize, defaultReserve)
	if s.OnRestore == nil {
		s.OnRestore = func() {}
	}
	if s.OnEmpty == nil {
		s.OnEmpty = func() {}
	}
	if s.OnError == nil {
		s.OnError = func(error) {}
	}
	if s.OnRecovery == nil {
		s.OnRecovery = func() {}
	}
	if s.OnWarning == nil {
		s.OnWarning = func(error) {}
	}
	for _, step := range []func() error{s.readURL, s.readAddresses, s.checkMode, s.loadTLS} {
		if err := step(); err != nil {
			return nil, fmt.Errorf("redis: %w", err)
		}
	}
	return s, nil
}

// readURL sets the first seed, the host, the database, the credentials and whether TLS is used.
func (s *settings) readURL() error {
	u, err := url.Parse(s.URL)
	if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" || u.Hostname() == "" {
		return errors.New("the URL must look like redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], " +
			"or rediss:// for TLS, with special characters in the password percent-encoded")
	}
	if u.RawQuery != "" || u.Fragment != "" {
		return errors.New("the URL takes no query or fragment; percent-encode any ? or # in the password")
	}
	if database := strings.TrimPrefix(u.Path, "/"); database != "" {
		s.database, err = strconv.Atoi(database)
		if err != nil || s.database < 0 {
			return errors.New("the URL's path must be a database number; percent-encode any / in the password")
		}
	}
	port := "6379"
	if s.SentinelMaster != "" {
		port = "26379"
	}
	port = cmp.Or(u.Port(), port)
	if !validPort(port) {
		return errors.New("the URL's port must be between 1 and 65535")
	}
	s.host = u.Hostname()
	s.seeds = []string{net.JoinHostPort(s.host, port)}
	password, _ := u.User.Password()
	s.Username = cmp.Or(s.Username, u.User.Username())
	s.Password = cmp.Or(s.Password, password)
	if u.Scheme == "rediss" {
		s.tls = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	return nil
}

func validPort(port string) bool {
	n, err := strconv.ParseUint(port, 10, 16)
	return err == nil && n > 0
}

// readAddresses adds Addresses to the seeds.
func (s *settings) readAddresses() error {
	for i, addr := range s.Addresses {
		host, port, err := net.SplitHostPort(addr)
		if err != nil || host == "" || strings.ContainsAny(host, "@/ ") || !validPort(port) {
			return fmt.Errorf("further address %d must look like HOST:PORT", i+1)
		}
		s.seeds = append(s.seeds, addr)
	}
	return nil
}

func (s *settings) checkMode() error {
	sentinel := s.SentinelMaster != ""
	switch {
	case sentinel && s.Cluster:
		return errors.New("choose either Sentinel or Cluster, not both")
	case !sentinel && !s.Cluster && len(s.Addresses) > 0:
		return errors.New("further addresses need Sentinel or Cluster; turn one on, or remove them")
	case !sentinel && (s.SentinelUsername != "" || s.SentinelPassword != ""):
		return errors.New("credentials for sentinels need the name of the Sentinel master")
	case s.Cluster && s.database != 0:
		return errors.New("a cluster has only database 0; remove the number from the URL and use a key prefix")
	case s.Cluster && strings.ContainsAny(s.Prefix, "{}"):
		return errors.New("braces in the key prefix would put every key on one node of the cluster; remove them")
	}
	return nil
}

// loadTLS reads the authorities and the client certificate into s.tls.
func (s *settings) loadTLS() error {
	if s.tls == nil {
		if s.CAFile != "" || s.CertFile != "" || s.KeyFile != "" {
			return errors.New("certificates need TLS; begin the URL with rediss://")
		}
		return nil
	}
	if s.CAFile != "" {
		pem, err := os.ReadFile(s.CAFile)
		if err != nil {
			return fmt.Errorf("reading the CA file: %w", err)
		}
		s.tls.RootCAs = x509.NewCertPool()
		if !s.tls.RootCAs.AppendCertsFromPEM(pem) {
			return fmt.Errorf("the CA file %s holds no PEM certificate", s.CAFile)
		}
	}
	if (s.CertFile == "") != (s.KeyFile == "") {
		return errors.New("a client certificate needs both its certificate file and its key file")
	}
	if s.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(s.CertFile, s.KeyFile)
		if err != nil {
			return fmt.Errorf("reading the client certificate %s: %w", s.CertFile, err)
		}
		s.tls.Certificates = []tls.Certificate{pair}
	}
	return nil
}
