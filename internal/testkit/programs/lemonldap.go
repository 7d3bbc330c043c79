package programs

import (
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const lemonLDAPPortal = "/usr/share/lemonldap-ng/portal"

// LemonLDAP is Debian's LemonLDAP::NG at https://idp.test. It demands signed requests.
//
// The login zoe has the uid zoë, and is in Domain Users and Wiki Admins. bo is in Domain Users.
// Each password is the login. The NameID is the address: LemonLDAP::NG 2.16 does not
// recognize a NameID outside ASCII when a LogoutRequest hands it back.
type LemonLDAP struct {
	t                testing.TB
	port, dir        string
	URL, MetadataURL string
	// Encryption is none, nameid or assertion. It may be replaced before Start.
	Encryption string
}

// NewLemonLDAP only picks the addresses, as the portal cannot start without the service provider's metadata.
func NewLemonLDAP(t testing.TB) *LemonLDAP {
	testenv.Slow(t)
	testenv.Installed(t, lemonLDAPPortal, "liblemonldap-ng-portal-perl")
	testenv.Installed(t, "/usr/share/doc/liblasso-perl", "liblasso-perl")
	l := &LemonLDAP{t: t, port: testenv.FreePort(t), dir: t.TempDir(), Encryption: "none"}
	l.MetadataURL = "http://127.0.0.1:" + l.port + "/saml/metadata"

	// plackup serves one connection at a time, so a browser's idle ones must not reach it.
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: "127.0.0.1:" + l.port})
	proxy.Transport = &http.Transport{DisableKeepAlives: true}
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	mux := http.NewServeMux()
	mux.Handle("/", proxy)
	mux.Handle("/static/", http.FileServer(http.Dir(lemonLDAPPortal+"/htdocs")))
	front := httptest.NewUnstartedServer(mux)
	front.EnableHTTP2 = true
	front.Config.ErrorLog = proxy.ErrorLog
	front.StartTLS()
	t.Cleanup(front.Close)
	l.URL = strings.Replace(front.URL, "127.0.0.1", "idp.test", 1)
	return l
}

// Start runs the portal for one service provider.
func (l *LemonLDAP) Start(spMetadata string) {
	l.t.Helper()
	testenv.WriteFile(l.t, filepath.Join(l.dir, "idp.crt"), testidp.DefaultKey().CertPEM())
	testenv.WriteFile(l.t, filepath.Join(l.dir, "idp.key"), testidp.DefaultKey().KeyPEM())
	testenv.WriteFile(l.t, filepath.Join(l.dir, "sp.xml"), []byte(spMetadata))
	ini := testenv.WriteFile(l.t, filepath.Join(l.dir, "lemonldap-ng.ini"), []byte(`[all]
logLevel = notice
logger = Lemonldap::NG::Common::Logger::Std
userLogger = Lemonldap::NG::Common::Logger::Std
[configuration]
type = File
dirName = `+l.dir+`
[portal]
staticPrefix = /static
templateDir = `+lemonLDAPPortal+`/templates
languages = en
`))
	cmd := exec.Command(testenv.Program(l.t, "plackup"), "--env", "deployment", "--host", "127.0.0.1", "--port", l.port,
		testenv.Path(l.t, "internal/testkit/programs/testdata/lemonldap/portal.psgi"))
	cmd.Env = []string{
		"LLNG_DEFAULTCONFFILE=" + ini,
		"IDP_DIR=" + l.dir,
		"IDP_URL=" + l.URL,
		"IDP_ENCRYPTION=" + l.Encryption,
	}
	StartServer(l.t, cmd, filepath.Join(l.dir, "idp.log"), l.port)
}

// Tile is the link with which the IdP begins a login.
func (l *LemonLDAP) Tile() string {
	return l.URL + "/saml/singleSignOn?IDPInitiated=1&spConfKey=caddy"
}

// LogoutURL begins single logout.
func (l *LemonLDAP) LogoutURL() string { return l.URL + "/?logout=1" }
