package programs

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// SimpleSAMLOptions are settings of SimpleSAMLphp's hosted IdP.
type SimpleSAMLOptions struct {
	EncryptAssertion bool   `json:"assertion.encryption,omitempty"`
	EncryptNameID    bool   `json:"nameid.encryption,omitempty"`
	ValidateRequests bool   `json:"redirect.validate,omitempty"`
	SSOBinding       string `json:"SingleSignOnServiceBinding,omitempty"`
	// SSOBindings offers several bindings, in place of SSOBinding.
	SSOBindings []string `json:"sso_bindings,omitempty"`
	SLOBinding  string   `json:"SingleLogoutServiceBinding,omitempty"`
	LogoutType  string   `json:"logouttype,omitempty"`
}

// SimpleSAML is Debian's SimpleSAMLphp at https://idp.test, behind a proxy that notes the messages.
type SimpleSAML struct {
	t                     testing.TB
	Dir, URL, MetadataURL string

	// Gate holds back messages from the service provider while it is locked.
	Gate sync.RWMutex

	mu       sync.Mutex
	received []*testidp.Received
	// lastRedirect is the address of the latest message in the Redirect binding.
	lastRedirect string
	lastPosted   []byte
}

func StartSimpleSAML(t testing.TB, options SimpleSAMLOptions) *SimpleSAML {
	testenv.Slow(t)
	const www = "/usr/share/simplesamlphp/www"
	testenv.Installed(t, www, "simplesamlphp")
	php := testenv.Program(t, "php")
	port := testenv.FreePort(t)
	s := &SimpleSAML{t: t, Dir: t.TempDir(), MetadataURL: "http://127.0.0.1:" + port + "/saml2/idp/metadata.php"}
	testenv.WriteFile(t, filepath.Join(s.Dir, "idp.crt"), testidp.DefaultKey().CertPEM())
	testenv.WriteFile(t, filepath.Join(s.Dir, "idp.key"), testidp.DefaultKey().KeyPEM())

	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: "127.0.0.1:" + port})
	proxy.ModifyResponse = s.noteResponse
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	front := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.noteRequest(r)
		proxy.ServeHTTP(w, r)
	}))
	// Over HTTP/1.1 a browser sends only six requests at a time.
	front.EnableHTTP2 = true
	front.Config.ErrorLog = proxy.ErrorLog
	front.StartTLS()
	t.Cleanup(front.Close)
	s.URL = strings.Replace(front.URL, "127.0.0.1", "idp.test", 1)

	config := testenv.Path(t, "internal/testkit/programs/testdata/simplesamlphp")
	settings, err := json.Marshal(options)
	testenv.Must(t, err)
	cmd := exec.Command(php, "-d", "display_errors=0", "-q", "-S", "127.0.0.1:"+port, "-t", www)
	cmd.Env = []string{
		"SIMPLESAMLPHP_CONFIG_DIR=" + config,
		"IDP_DIR=" + s.Dir,
		"IDP_URL=" + s.URL,
		"IDP_OPTIONS=" + string(settings),
	}
	StartServer(t, cmd, filepath.Join(s.Dir, "idp.log"), port)
	return s
}

func (s *SimpleSAML) noteRequest(r *http.Request) {
	var form url.Values
	if r.Method == http.MethodPost {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		form, _ = url.ParseQuery(string(body))
	}
	message, err := testidp.Read(r.RequestURI, form)
	if err != nil {
		return
	}
	s.mu.Lock()
	s.received = append(s.received, message)
	if form == nil {
		s.lastRedirect = s.URL + r.RequestURI
	}
	s.mu.Unlock()
	s.Gate.RLock()
	defer s.Gate.RUnlock()
}

var simpleSAMLResponseField = regexp.MustCompile(`name="SAMLResponse" value="([^"]*)"`)

func (s *SimpleSAML) noteResponse(response *http.Response) error {
	body, err := io.ReadAll(response.Body)
	response.Body.Close()
	response.Body = io.NopCloser(bytes.NewReader(body))
	if field := simpleSAMLResponseField.FindSubmatch(body); field != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.lastPosted, err = base64.StdEncoding.DecodeString(string(field[1]))
	}
	return err
}

// Messages returns those of one kind that the service provider has sent.
func (s *SimpleSAML) Messages(kind string) []*testidp.Received {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.received), func(m *testidp.Received) bool { return m.Kind != kind })
}

// Only fails unless the service provider has sent one message of this kind, in this binding.
func (s *SimpleSAML) Only(kind, binding string) *testidp.Received {
	s.t.Helper()
	all := s.Messages(kind)
	if len(all) != 1 {
		s.t.Fatalf("the IdP got %d of %s, want one", len(all), kind)
	}
	if all[0].Binding != binding {
		s.t.Errorf("the %s came by %s, want %s", kind, all[0].Binding, binding)
	}
	return all[0]
}

// LastResponse is the latest response that the IdP had the browser post.
func (s *SimpleSAML) LastResponse() *etree.Element {
	s.mu.Lock()
	defer s.mu.Unlock()
	return testidp.Parse(s.lastPosted)
}

func (s *SimpleSAML) LastRedirectURL() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lastRedirect
}

// Register gives the IdP a service provider's metadata.
func (s *SimpleSAML) Register(metadata string) {
	testenv.WriteFile(s.t, filepath.Join(s.Dir, "sp.xml"), []byte(metadata))
}

// Tile is the link with which the IdP begins a login.
func (s *SimpleSAML) Tile(entityID, relayState string) string {
	query := url.Values{"spentityid": {entityID}, "RelayState": {relayState}}
	return s.URL + "/saml2/idp/SSOService.php?" + query.Encode()
}

// OwnPage asks for a login at the IdP alone, and then lists the user's attributes.
func (s *SimpleSAML) OwnPage() string { return s.URL + "/module.php/core/authenticate.php?as=users" }

// LogoutURL begins single logout. It ends on a page that says "Logged out".
func (s *SimpleSAML) LogoutURL() string {
	return s.URL + "/saml2/idp/SingleLogoutService.php?ReturnTo=" + url.QueryEscape(s.URL+"/logout.php")
}
