package apps

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/recipe"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// wiki is a copy of Debian's DokuWiki with no pages, set up by the recipe.
type wiki struct {
	*recipe.Recipe
	data string
}

func newWiki(t *testing.T) wiki {
	const (
		installed = "/usr/share/dokuwiki"
		settings  = "/etc/dokuwiki"
		plugins   = "/var/lib/dokuwiki/lib/plugins"
	)
	testenv.Installed(t, installed, "dokuwiki")
	w := wiki{Recipe: newRecipe(t, "DokuWiki", "wiki.example.com"), data: t.TempDir()}
	plugin := w.BlockAfter("`" + plugins + "/authcaddy/auth.php`")
	local := w.BlockAfter("`" + settings + "/local.php`")
	code := w.Relocate(installed)
	conf := w.Relocate(settings)
	write := func(dir, name, text string) { testenv.WriteFile(t, filepath.Join(dir, name), []byte(text)) }

	// Translations are most of the files.
	programs.Output(t, w.Dir, nil, "sh", "-c", `tar -chC "$0" --exclude='lang/[!e]*' . | tar -xC "$1"`, installed, code)
	files, err := os.ReadDir(settings)
	testenv.Must(t, err)
	for _, file := range files {
		if file.Type().IsRegular() { // the links lead to the machine's own users and rules
			write(conf, file.Name(), testenv.ReadFile(t, filepath.Join(settings, file.Name())))
		}
	}
	for _, name := range strings.Fields("attic cache index locks log media media_attic media_meta meta pages tmp") {
		testenv.Must(t, os.Mkdir(filepath.Join(w.data, name), 0o700))
	}
	preload := testenv.ReadFile(t, installed+"/inc/preload.php")
	write(code, "inc/preload.php", strings.ReplaceAll(preload, settings, conf))
	write(conf, "preload.php", "<?php ini_set('session.save_path', '"+w.data+"/tmp'); ini_set('display_errors', '0');")
	write(conf, "acl.auth.php", "* @ALL 1\n* @user 8\n")
	write(conf, "local.php", "<?php\n$conf['savedir'] = '"+w.data+"';\n$conf['updatecheck'] = 0;\n"+local)
	write(code, "lib/plugins/authcaddy/auth.php", plugin)
	w.Replace(recipe.FPM, programs.StartFPM(t))
	return w
}

func TestDokuWiki(t *testing.T) {
	t.Parallel()
	w := newWiki(t)
	w.Serve()
	admin := w.URL + "/doku.php?do=admin"

	zoe := w.SignIn("zoë", "Domain Users", "Wiki Admins")
	shows(t, zoe.Follow(zoe.Open(w.URL+"/")), "<bdi>zoë</bdi>")
	shows(t, zoe.Open(admin), "Access Control List Management")
	expect.Status(t, zoe.Fetch(w.URL+"/lib/tpl/dokuwiki/images/logo.png"), http.StatusOK)
	for _, path := range []string{"/install.php", "/install.php/x", "/inc/init.php", "/bin/dwpage.php", "/.htaccess"} {
		expect.Status(t, zoe.Fetch(w.URL+path), http.StatusNotFound)
	}

	// Neither a header of his own nor a group with a comma in its name makes bo an admin.
	bo := w.SignIn("bo", "Domain Users", "Former,Wiki Admins")
	page := bo.Open(admin, "X-Groups", "Wiki Admins").Body
	if !strings.Contains(page, "<bdi>bo</bdi>") || strings.Contains(page, "Access Control List Management") {
		t.Errorf("want a page for bo without the admin's tools, got:\n%s", page)
	}
	shows(t, bo.Open(w.URL+"/doku.php?id=notes&do=edit"), `name="do[save]"`)
	expect.RefusedAs(t, testclient.New(w.Addr()).Fetch(w.URL+"/doku.php"), refusal.LoginRequired)
}
