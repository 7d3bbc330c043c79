package caddysaml

import (
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// serveMetadata answers with the document that the result holds, or 503 for none.
func serveMetadata(t *testing.T) (address string, document *atomic.Pointer[[]byte], fetches *atomic.Int64) {
	document = new(atomic.Pointer[[]byte])
	fetches = new(atomic.Int64)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fetches.Add(1)
		if data := document.Load(); data != nil {
			_, _ = w.Write(*data)
		} else {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL, document, fetches
}

func TestIdPChangesItsKey(t *testing.T) {
	r := newRig(t)
	address, document, fetches := serveMetadata(t)
	document.Store(new(r.idp.MetadataXML()))
	r.load(config{global: "connection corp {\nidp_metadata " + address + "\n}"})
	r.signedIn()

	r.idp.Key = testidp.OtherKey()
	r.idp.ExtraKeys = []testidp.Key{testidp.DefaultKey()}
	document.Store(new(r.idp.MetadataXML()))
	r.signedIn()
	r.signedIn(func(response *testidp.Response) { response.Signing.Key = testidp.DefaultKey() })
	before := fetches.Load()
	byUnknownKey := func(response *testidp.Response) { response.Signing.Key = testidp.ECDSAKey() }
	for range 5 {
		r.Refused(r.login(r.browser(), appURL+"/", byUnknownKey), refusal.InvalidSignature)
	}
	testenv.Equal(t, "fetches for forged responses", fetches.Load()-before, 0)
}

func TestMetadataThatIsDownAtStart(t *testing.T) {
	r := newRig(t)
	address, document, _ := serveMetadata(t)
	document.Store(new(r.idp.MetadataXML()))
	c := config{
		site: scopedSite,
		global: "connection cached {\nidp_metadata " + address + "\norganizations a\n}\n" +
			"connection never {\nidp_metadata http://127.0.0.1:1/\norganizations b\n}\n" +
			"connection file {\nidp_metadata DIR/own.xml\norganizations c\n}",
	}
	fails(t, r.tryLoad(c), "connection file", "own.xml")
	r.write("own.xml", r.idp.MetadataXML())
	r.load(c)
	testenv.Eventually(t, "both copies to be kept", func() bool {
		kept, _ := filepath.Glob(filepath.Join(r.dir, "storage/saml/v1/metadata/*"))
		return len(kept) == 2
	})
	r.stop()

	document.Store(nil)
	r.write("own.xml", []byte("<html>"))
	r.load(c)
	r.Reached(r.login(r.browser(), inOrg("a")))
	r.Refused(r.browser().Open(inOrg("b")), refusal.IdPUnavailable)
	r.Reached(r.login(r.browser(), inOrg("c")))
	w, err := r.admin(http.MethodGet, "/saml/connections", "")
	testenv.Must(t, err)
	for _, c := range decode[metrics.Health](t, w.Body.String()).Connections {
		testenv.Equal(t, c.Name+" is ok", c.OK, c.Name != "never")
	}
}

func TestIdPDescribedByHand(t *testing.T) {
	r := newRig(t)
	r.write("old.der", testidp.OtherKey().Cert.Raw)
	r.write("new.txt", []byte(base64.StdEncoding.EncodeToString(r.idp.Key.Cert.Raw)))
	r.load(config{global: "connection corp {\nidp {\nentity_id " + r.idp.EntityID + "\nsso_url " + r.idp.SSOURL +
		"\ncertificate DIR/old.der DIR/new.txt\n}\n}"})
	r.signedIn()
	r.signedIn(func(response *testidp.Response) { response.Signing.Key = testidp.OtherKey() })
}

func TestOurKeyRollsOver(t *testing.T) {
	r := start(t, config{})
	next, err := testidp.OtherSPKey().PEM()
	testenv.Must(t, err)
	t.Setenv("NEXT_PAIR", string(next))
	const old, fresh = "key_pair DIR/sp.pem DIR/sp.pem\n", "key_pair {env.NEXT_PAIR} {env.NEXT_PAIR}\n"
	encryptedTo := func(pair keys.Pair) edit {
		return func(response *testidp.Response) {
			response.EncryptAssertion = true
			response.Encryption.To = pair.Cert
		}
	}
	b := r.signedIn()
	signed := r.jwt(b)
	request := r.request(b, wikiURL+"/")

	r.load(config{global: fresh + old, connection: "sign_requests on"})
	for _, pair := range []keys.Pair{testidp.SPKey(), testidp.OtherSPKey()} {
		contains(t, b.Fetch(appURL+"/saml/corp/metadata").Body, base64.StdEncoding.EncodeToString(pair.Cert.Raw))
		r.signedIn(encryptedTo(pair))
	}
	testenv.Must(t, r.request(r.browser(), appURL+"/").Verify(testidp.OtherSPKey().Cert))
	r.verifyJWT(signed, appURL)
	r.Reached(b.Deliver(r.idp.Answer(request, now()), ""))

	r.load(config{global: fresh})
	r.Reached(b.Fetch(appURL + "/"))
	r.Refused(r.askUserinfo(signed), refusal.InvalidToken)
	r.Refused(r.login(r.browser(), appURL+"/", encryptedTo(testidp.SPKey())), refusal.InvalidSignature)
}

func TestUnusableKeysAndSecrets(t *testing.T) {
	r := newRig(t)
	r.write("other.crt", testidp.OtherSPKey().CertPEM())
	r.write("weak.pem", append(testidp.WeakKey().CertPEM(), testidp.WeakKey().KeyPEM()...))
	t.Setenv("REDIS", "redis://user:hunter2@host:port/x")
	for global, want := range map[string]string{
		"key_pair DIR/other.crt DIR/sp.pem":  "not for this key",
		"key_pair DIR/weak.pem DIR/weak.pem": "1024 bits",
		"key_pair DIR/none DIR/sp.pem":       "no such file",
		"store redis {env.UNSET_REDIS}":      "{env.UNSET_REDIS} is empty",
		"store redis {env.REDIS}":            "store",
	} {
		err := r.tryLoad(config{global: global})
		fails(t, err, want)
		lacks(t, err.Error(), "hunter2")
	}

	damaged := r.write("storage/"+keys.StorageKey, []byte("junk"))
	fails(t, r.tryLoad(config{global: "key_pair generated"}), "is damaged")
	data, err := os.ReadFile(damaged)
	testenv.Must(t, err)
	testenv.Equal(t, "the damaged key", string(data), "junk")
}

func TestValidateAndFailedReloadLeaveTheServerAlone(t *testing.T) {
	r := start(t, config{})
	b := r.signedIn()
	adapted, err := adapt(r.caddyfile(config{}))
	testenv.Must(t, err)
	var parsed caddy.Config
	testenv.Must(t, json.Unmarshal(adapted, &parsed))
	testenv.Must(t, caddy.Validate(&parsed))
	r.write("junk.db", make([]byte, 1<<16))
	fails(t, r.tryLoad(config{global: "store file DIR/junk.db"}), "junk.db")
	r.Reached(b.Fetch(appURL + "/"))
	testenv.Equal(t, "sessions", r.revoke("connection=corp").Sessions, 1)
}
