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
		{Config{}, "must look like redis://"},
		{Config{URL: "user:hunter2@localhost"}, "must look like redis://"},
		{Config{URL: "http://user:hunter2@localhost"}, "must look like redis://"},
		{Config{URL: "redis://user:hunter2%zz@localhost"}, "percent-encoded"},
		{Config{URL: "redis://user:hunter2/@localhost"}, "percent-encoded"},
		{Config{URL: "redis://user:1/hunter2@localhost"}, "database number"},
		{Config{URL: "redis://localhost?password=hunter2"}, "no query"},
		{Config{URL: plain + "/-1"}, "database number"},
		{Config{URL: plain + ":70000"}, "port"},
		{Config{URL: plain, Cluster: true, Addresses: []string{"hunter2@localhost:1"}}, "HOST:PORT"},
		{Config{URL: plain, Cluster: true, Addresses: []string{"localhost"}}, "HOST:PORT"},
		{Config{URL: plain, Addresses: []string{"localhost:1"}}, "need Sentinel or Cluster"},
		{Config{URL: plain, Cluster: true, SentinelMaster: "m"}, "not both"},
		{Config{URL: plain, SentinelPassword: "hunter2"}, "name of the Sentinel master"},
		{Config{URL: plain + "/1", Cluster: true}, "only database 0"},
		{Config{URL: plain, Cluster: true, Prefix: "{saml}:"}, "braces"},
		{Config{URL: plain, CAFile: "ca.pem"}, "rediss://"},
		{Config{URL: secure, CAFile: "absent.pem"}, "absent.pem"},
		{Config{URL: secure, CAFile: "config.go"}, "no PEM certificate"},
		{Config{URL: secure, CertFile: "cert.pem"}, "needs both"},
		{Config{URL: secure, CertFile: "config.go", KeyFile: "config.go"}, "client certificate"},
	} {
		_, err := test.cfg.Fingerprint()
		if err == nil || !strings.Contains(err.Error(), test.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%+v: got %v; want %q and no password", test.cfg, err, test.want)
		}
	}
}

func TestDefaultsAndOverrides(t *testing.T) {
	s, err := Config{URL: "rediss://user:p%40ss@[::1]/2", Username: "other"}.settle()
	if err != nil {
		t.Fatal(err)
	}
	if s.seeds[0] != "[::1]:6379" || s.Username != "other" || s.Password != "p@ss" || s.database != 2 || s.tls == nil || s.Prefix != "saml:" {
		t.Errorf("got %+v", s)
	}
	s, err = Config{URL: "redis://:old@localhost", Password: "new", SentinelMaster: "m", Addresses: []string{"localhost:1"}}.settle()
	if err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(s.seeds, []string{"localhost:26379", "localhost:1"}) || s.Password != "new" || s.tls != nil {
		t.Errorf("got %+v", s)
	}
}
