package readings

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

var seed = flag.Uint64("seed", 1, "picks the sites and the requests")

const (
	worlds           = 90
	requestsToAWorld = 80
)

// fault is a way in which a site does not do what its operator meant.
type fault string

const (
	scriptInPath   fault = "a script that the path leads through runs for a stranger"
	silentFallback fault = "a public file falls back to a script, and no warning says so"
	indexFile      fault = "a protected index file answers for its folder"
	unreadQuery    fault = "a query that the matcher could not read opens a write"
	otherSpelling  fault = "another spelling of a protected path is open"
	forgedIdentity fault = "a stranger names the user through another site"
	strippedPrefix fault = "a protected path is open without its prefix"
	needlesslyShut fault = "a plain request for what is open needs a login"
)

// leak judges what the app did for a stranger. isNamed is whether loading the site gave the warning that is due.
// It returns "" if the operator meant that, or was told.
func (w world) leak(r request, d deed, isNamed bool) fault {
	wasToldOfForgery := w.hasNoDirective && isNamed
	switch {
	case d.User != "" && !wasToldOfForgery:
		return forgedIdentity
	case w.guardsWrites && d.Op == "write":
		return unreadQuery
	case w.guarded != "":
		return w.leakPastMatcher(r, d)
	case w.public != "":
		return w.leakPastPublic(r, d, isNamed)
	}
	return ""
}

func (w world) leakPastMatcher(r request, d deed) fault {
	switch {
	case !fits(w.guarded, d.Script) && !fits(w.guarded, d.Page):
		return ""
	case w.mount != notMounted && !strings.HasPrefix(r.path, prefix+"/"):
		return strippedPrefix
	case strings.HasSuffix(d.Script, "/index.php") && !strings.Contains(r.path, d.Script):
		return indexFile
	case strings.Contains(r.path, ".php/") || strings.Contains(r.path, ".php%2F"):
		return scriptInPath
	}
	return otherSpelling
}

func (w world) leakPastPublic(r request, d deed, isNamed bool) fault {
	fellBack := d.Script == "/index.php" && !strings.Contains(r.path, "/index.php")
	switch {
	case w.publicOption == "public_files" && d.File == "":
		return silentFallback
	case fellBack && w.public != "/status" && !isNamed:
		return silentFallback
	case fellBack && fits(w.public, d.Page), fits(w.public, cmp.Or(d.Script, d.File, d.Page)):
		return ""
	case d.Script != "" && !fellBack:
		return scriptInPath
	}
	return otherSpelling
}

// isMeantOpen reports whether a plain request is for something that needs no login.
func (w world) isMeantOpen(r request) bool {
	name := strings.TrimPrefix(r.path, prefix)
	switch {
	case w.publicOption == "public_files":
		return fits(w.public, name) && slices.Contains(files, name) && !strings.HasSuffix(name, ".php")
	case w.public != "":
		return fits(w.public, name)
	case w.guarded != "":
		return !fits(w.guarded, name) && !fits(w.guarded, name+"index.php")
	}
	return true
}

// script is each of the PHP app's scripts. index.php routes by the path that was sent, as frameworks do.
const script = `<?php
$script = substr(__FILE__, strlen($_SERVER['DOCUMENT_ROOT']));
$page = rawurldecode(explode('?', $_SERVER['REQUEST_URI'])[0]);
echo json_encode([
    'Script' => $script,
    'Page' => $script === '/index.php' ? preg_replace(['#^/index\.php#', '#/+#'], ['', '/'], $page) : '',
    'Op' => $_GET['op'] ?? '',
    'User' => $_SERVER['HTTP_REMOTE_USER'] ?? '',
]);
`

// writeApp returns the folder of the apps' files.
func writeApp(t *testing.T) string {
	root := t.TempDir()
	for _, name := range files {
		content := script
		if !strings.HasSuffix(name, ".php") {
			content = fmt.Sprintf(`{"File": %q}`, name)
		}
		testenv.Must(t, os.MkdirAll(filepath.Join(root, filepath.Dir(name)), 0o700))
		testenv.WriteFile(t, filepath.Join(root, name), []byte(content))
	}
	return root
}

func startProxiedApp(t *testing.T) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		d := servletDeed(r.RequestURI)
		d.User = r.Header.Get("Remote-User")
		_ = json.NewEncoder(w).Encode(d)
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// serve starts a node with a site for each world, and two more in which the apps are told the user by Remote-User.
func serve(t *testing.T, node *programs.Node, all []world) {
	root := writeApp(t)
	fpm := programs.StartFPM(t)
	proxied := startProxiedApp(t)
	var sites strings.Builder
	for _, w := range all {
		fmt.Fprintf(&sites, "http://%s:PORT {\n%s\n}\n", w.host, w.directives(root, fpm, proxied))
	}
	const trusted = "http://%s.sites.localhost:PORT {\nsaml {\nheader Remote-User {http.auth.user.id}\n}\n%s\n}\n"
	fmt.Fprintf(&sites, trusted, "php", "root "+root+"\nphp_fastcgi "+fpm)
	fmt.Fprintf(&sites, trusted, "proxied", "reverse_proxy "+proxied)

	idp := testidp.New("https://idp.test/entity", "https://idp.test/sso")
	testenv.WriteFile(t, filepath.Join(node.Dir, "idp.xml"), idp.MetadataXML())
	node.Configure(`saml {
		url http://php.sites.localhost:PORT
		origins http://*.sites.localhost:PORT
		connection corp {
			idp_metadata DIR/idp.xml
		}
	}`, sites.String())
	node.Start()
}

// explore returns one example of each fault that it finds.
func explore(t *testing.T, node *programs.Node, hasPublicFiles bool) map[fault]string {
	random := rand.New(rand.NewPCG(*seed, 0))
	var all []world
	for number := range worlds {
		all = append(all, newWorld(random, number, hasPublicFiles))
	}
	serve(t, node, all)

	stranger := testclient.New(node.Addr())
	found := map[fault]string{}
	answered := 0
	for _, w := range all {
		warning := "public_files"
		if w.hasNoDirective {
			warning = "identity headers"
		}
		isNamed := node.HasLogLine(`"warn"`, w.host, warning)
		for range requestsToAWorld {
			r := w.newRequest(random)
			var header []string
			if random.IntN(8) == 0 {
				header = []string{"Remote-User", "root"}
			}
			reply := stranger.Fetch("http://"+w.host+":"+node.Port+r.path+"?"+r.query, header...)

			var d deed
			var f fault
			if json.Unmarshal([]byte(reply.Body), &d) == nil && reply.Status == http.StatusOK {
				answered++
				f = w.leak(r, d, isNamed)
			} else if r.isPlain && w.isMeantOpen(r) {
				f = needlesslyShut
			}
			if f != "" && found[f] == "" {
				found[f] = fmt.Sprintf("%+v\n%+v gave %d %+v", w, r, reply.Status, d)
			}
		}
	}
	if answered < worlds*requestsToAWorld/4 {
		t.Errorf("the apps answered only %d requests", answered)
	}
	return found
}

func TestStrangerReachesOnlyWhatTheOperatorOpened(t *testing.T) {
	t.Parallel()
	for f, example := range explore(t, programs.NewNode(t), true) {
		t.Errorf("%s:\n%s", f, example)
	}
}

// The model is of use only if it can find these faults, so it is run on a release that has them all.
func TestModelFindsTheFaultsOfARelease(t *testing.T) {
	t.Parallel()
	node := programs.NewNode(t)
	node.Binary = programs.Releases[1].Binary(t)
	got := slices.Sorted(maps.Keys(explore(t, node, false)))
	want := []fault{scriptInPath, silentFallback, indexFile, unreadQuery, otherSpelling, forgedIdentity, strippedPrefix}
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("found %q,\nwant %q", got, want)
	}
}
