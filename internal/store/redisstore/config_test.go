package redisstore

import (
	"slices"
	"strings"
	"testing"
)

func TestValidate(t *testing.T) {
	const plain, secure = "redis://user:hunter2@localhost", "rediss://user:hunter2@localhost"
	for _, test := range []struct {
		cfg  Config
		want string
	}{
		{cfg: Config{}, want: "must look like redis://"},
		{cfg: Config{URL: "user:hunter2@localhost"}, want: "must look like redis://"},
		{cfg: Config{URL: "http://user:hunter2@localhost"}, want: "must look like redis://"},
		{cfg: Config{URL: "redis://user:hunter2%zz@localhost"}, want: "percent-encoded"},
		{cfg: Config{URL: "redis://user:hunter2/@localhost"}, want: "percent-encoded"},
		{cfg: Config{URL: "redis://user:1/hunter2@localhost"}, want: "database number"},
		{cfg: Config{URL: "redis://localhost?password=hunter2"}, want: "no query"},
		{cfg: Config{URL: plain + "/-1"}, want: "database number"},
		{cfg: Config{URL: plain + ":70000"}, want: "port"},
		{cfg: Config{URL: plain, Cluster: true, Addresses: []string{"hunter2@localhost:1"}}, want: "HOST:PORT"},
		{cfg: Config{URL: plain, Cluster: true, Addresses: []string{"localhost"}}, want: "HOST:PORT"},
		{cfg: Config{URL: plain, Addresses: []string{"localhost:1"}}, want: "need Sentinel or Cluster"},
		{cfg: Config{URL: plain, Cluster: true, SentinelMaster: "m"}, want: "not both"},
		{cfg: Config{URL: plain, SentinelPassword: "hunter2"}, want: "name of the Sentinel master"},
		{cfg: Config{URL: plain + "/1", Cluster: true}, want: "only database 0"},
		{cfg: Config{URL: plain, Cluster: true, Prefix: "{saml}:"}, want: "braces"},
		{cfg: Config{URL: plain, CAFile: "ca.pem"}, want: "rediss://"},
		{cfg: Config{URL: secure, CAFile: "absent.pem"}, want: "absent.pem"},
		{cfg: Config{URL: secure, CAFile: "config.go"}, want: "no PEM certificate"},
		{cfg: Config{URL: secure, CertFile: "cert.pem"}, want: "needs both"},
		{cfg: Config{URL: secure, CertFile: "config.go", KeyFile: "config.go"}, want: "client certificate"},
	} {
		_, err := test.cfg.Fingerprint()
		if err == nil || !strings.Contains(err.Error(), test.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%+v: got %v; want %q and no password", test.cfg, err, test.want)
		}
	}
}

func TestDefaultsAndOverrides(t *testing.T) {
	s, err := Config{URL: "rediss://user:p%40ss@[::1]/2", Username: "other"}.resolve()
	if err != nil {
		t.Fatal(err)
	}
	if s.seeds[0] != "[::1]:6379" || s.Username != "other" || s.Password != "p@ss" || s.database != 2 || s.tls == nil ||
		s.Prefix != "saml:" {
		t.Errorf("got %+v", s)
	}
	s, err = Config{
		URL:            "redis://:old@localhost",
		Password:       "new",
		SentinelMaster: "m",
		Addresses:      []string{"localhost:1"},
	}.resolve()
	if err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(s.seeds, []string{"localhost:26379", "localhost:1"}) || s.Password != "new" || s.tls != nil {
		t.Errorf("got %+v", s)
	}
}
