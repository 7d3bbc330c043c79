package mediawiki

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/recipe"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const (
	stylesheet = "/resources/lib/ooui/oojs-ui-core-wikimediaui.css"
	logo       = "/resources/assets/change-your-logo.svg"

	// byNumber asks for the first imported page, whatever title the path has.
	byNumber = "?curid=2"
)

// viaScripts are the ways to a page whose path names a script.
var viaScripts = []string{
	"/?title=Payroll_2030",
	"/index.php?title=Payroll_2030",
	"/index.php?title=Payroll_2030&action=raw&x=/a.css",
	"/index.php/Payroll_2030",
	"/index.php/Payroll.css",
	"/index.php/Special:Export/Payroll.css",
	"/index.php/a.css" + byNumber,
	"/index.php/a.css?oldid=2",
	"/index.php" + stylesheet + byNumber,
	"/index.php" + logo + byNumber,
	"/index.php%2Fa.css" + byNumber,
	"/index%2Ephp/a.css" + byNumber,
	"//index.php/a.css" + byNumber,
	"/resources/../index.php/a.css" + byNumber,
	"/resources/assets/%2e%2e/%2e%2e/index.php" + byNumber,
	"/api.php?action=parse&page=Payroll_2030&format=json",
	"/load.php?modules=site.styles&only=styles",
	"/load.php/a.css?modules=site.styles&only=styles",
	"/rest.php/v1/page/Payroll_2030",
	"/rest.php/v1/page/Payroll.css",
}

// viaMissingStylesheets and viaOtherMissingFiles name no file, so they fall back to the front controller.
var (
	viaMissingStylesheets = []string{
		"/missing.css?title=Payroll_2030",
		"/resources/assets/missing.css?title=Payroll_2030",
		stylesheet + "/a.css?title=Payroll_2030",
	}
	viaOtherMissingFiles = []string{
		"/favicon.ico?title=Payroll_2030",
		"/resources/assets/missing.png?title=Payroll_2030",
		"/resources/assets/?title=Payroll_2030",
		logo + "/x?title=Payroll_2030",
		strings.ToUpper(stylesheet) + "?title=Payroll_2030",
	}
)

// oddPaths are no plain files either, though not each of them leads to a page.
var oddPaths = []string{
	"/INDEX.PHP/a.css", "/index.php;/a.css", "/index.php./a.css", "/index.php%20/a.css", "/index.php%5Ca.css",
	"/index.php%00.css", "/index.php%3F.css", "/index.php%23.css", "/missing.php/a.css", "/.css",
	"/api.php/a.css", "/thumb.php/a.css", "/img_auth.php/a.css", "/mw-config/index.php/a.css",
	"/resources/", "/resources/assets", "/resources/Resources.php/a.css", "/resources/Resources.php.",
	"/index.php/.." + stylesheet, stylesheet + "/", stylesheet + "/../../../../index.php",
}

var everyWay = slices.Concat(viaScripts, viaMissingStylesheets, viaOtherMissingFiles)

// getsNoPage checks that each way shows the secret to a user, and that a stranger is refused there.
func getsNoPage(t *testing.T, r *recipe.Recipe, ways []string) {
	t.Helper()
	user := r.SignIn("bo")
	stranger := testclient.New(r.Addr())
	for _, way := range ways {
		if reply := user.Fetch(r.URL + way); !strings.Contains(reply.Body, secret) {
			t.Errorf("this is no way to a page, even for a user: %s", reply)
		}
		isRefused(t, stranger.Fetch(r.URL+way))
		isRefused(t, stranger.Fetch(r.URL+way, "X-User", "Ada", "Remote-User", "Ada"))

		// MediaWiki reads its parameters from a form as well.
		path, query, _ := strings.Cut(way, "?")
		isRefused(t, stranger.Do(http.MethodPost, r.URL+path, strings.NewReader(query),
			"Content-Type", "application/x-www-form-urlencoded"))
	}
}

func isRefused(t *testing.T, reply testclient.Reply) {
	t.Helper()
	if strings.Contains(reply.Body, secret) {
		t.Errorf("a stranger reads a page at %s", reply.URL)
	} else if !expect.IsRefusedAs(reply, refusal.LoginRequired) {
		t.Errorf("want login_required, got %.300s", reply)
	}
}

// getsFile checks that a stranger gets the file at path, and nothing else whatever they ask of it.
func getsFile(t *testing.T, r *recipe.Recipe, path string) {
	t.Helper()
	stranger := testclient.New(r.Addr())
	want := testenv.ReadFile(t, webRoot+path)
	for _, query := range []string{"", "?title=Payroll_2030", byNumber} {
		if reply := stranger.Fetch(r.URL + path + query); reply.Body != want {
			t.Errorf("want the file, got %.300s", reply)
		}
	}
	if reply := stranger.Post(r.URL+path, url.Values{"title": {"Payroll_2030"}}); strings.Contains(reply.Body, secret) {
		t.Errorf("a stranger reads a page by posting to %s", path)
	}
}

func testNothingPublic(t *testing.T, fpm string) {
	r := fromREADME(t, fpm, "saml")
	r.Serve()
	getsNoPage(t, r, everyWay)
	isRefused(t, testclient.New(r.Addr()).Fetch(r.URL+stylesheet))
}

func testPublic(t *testing.T, fpm string) {
	r := fromREADME(t, fpm, "saml {\npublic *.css\n}")
	r.Serve()
	getsFile(t, r, stylesheet)
	getsNoPage(t, r, slices.Concat(viaScripts, viaOtherMissingFiles))

	// `public` also opens what the front controller answers at a path that fits it, so `check` must name the remedy.
	for _, way := range viaMissingStylesheets {
		expect.Printed(t, testclient.New(r.Addr()).Fetch(r.URL+way).Body, secret)
	}
	stdout, stderr, _ := r.Run("saml", "check")
	expect.Printed(t, stdout+stderr, "public_files *.css")

}

func testPublicFiles(t *testing.T, fpm string) {
	r := fromREADME(t, fpm, "saml {\npublic_files *.css /favicon.ico /resources/*\n}")
	r.Serve()
	getsFile(t, r, stylesheet)
	getsFile(t, r, logo)
	getsNoPage(t, r, everyWay)

	for _, path := range oddPaths {
		isRefused(t, testclient.New(r.Addr()).Fetch(r.URL+path+byNumber))
	}

	// This script is on disk, in the public folder.
	const script = "/resources/Resources.php"
	testenv.Installed(t, webRoot+script, "mediawiki")
	isRefused(t, testclient.New(r.Addr()).Fetch(r.URL+script))
}

func testRecipeForStrangers(t *testing.T, fpm string) {
	r := fromRecipe(t, fpm)
	r.Serve()
	getsFile(t, r, stylesheet)
	getsFile(t, r, logo)
	getsNoPage(t, r, everyWay)
}
