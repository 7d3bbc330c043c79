// Package mediawiki runs Debian's MediaWiki, a PHP app with a front controller, behind the module.
package mediawiki

import (
	"path/filepath"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/recipe"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const (
	webRoot = "/var/lib/mediawiki"

	// secret is in each of the wiki's pages, and in none of its files.
	secret = "ZoeEarns98765"
)

// pages are the wiki's content, by title. The last two have titles that look like stylesheets.
var pages = map[string]string{
	"Payroll 2030":         "== Salaries ==\n" + secret,
	"Payroll.css":          secret,
	"MediaWiki:Common.css": "." + secret + " { color: red }",
}

// testSettings follow the recipe's. The wiki lets anyone read, so that only the gate keeps strangers out,
// and it answers at the address of each node. It writes nothing outside the test's folders.
const testSettings = `
$wgGroupPermissions['*']['read'] = true;
$wgServer = 'http://' . ($_SERVER['HTTP_HOST'] ?? 'localhost');
$wgCacheDirectory = $wgTmpDirectory = $wgUploadDirectory = __DIR__;
$wgJobRunRate = 0;
`

func newRecipe(t *testing.T) *recipe.Recipe {
	return recipe.New(t, "docs/apps.md", "MediaWiki", "wiki.example.com")
}

// startWiki installs MediaWiki as the recipe says, adds the pages, and returns the address of its php-fpm.
func startWiki(t *testing.T) string {
	r := newRecipe(t)
	testenv.Installed(t, webRoot, "mediawiki")
	testenv.Installed(t, "/usr/share/doc/php-sqlite3", "php-sqlite3")
	testenv.Installed(t, "/usr/share/doc/php-intl", "php-intl")
	additions := r.BlockAfter("`/etc/mediawiki/LocalSettings.php`")
	r.Relocate("/var/lib/wiki")
	settings := filepath.Join(r.Relocate("/etc/mediawiki"), "LocalSettings.php")
	env := []string{"MW_CONFIG_FILE=" + settings}
	programs.Output(t, r.Dir, env, "sh", "-ec", r.BlockAfter("Create the wiki"))
	testenv.WriteFile(t, settings, []byte(testenv.ReadFile(t, settings)+additions+testSettings))

	importPages := []string{webRoot + "/maintenance/importTextFiles.php"}
	for title, text := range pages {
		importPages = append(importPages, testenv.WriteFile(t, filepath.Join(r.Dir, title+".txt"), []byte(text)))
	}
	programs.Output(t, r.Dir, env, "php", importPages...)
	return programs.StartFPMWithExtensions(t, "env[MW_CONFIG_FILE] = "+settings)
}

// fromREADME is the README's set-up with MediaWiki in place of the proxy, and directive in place of `saml`.
func fromREADME(t *testing.T, fpm, directive string) *recipe.Recipe {
	r := recipe.New(t, "README.md", "Set up", "app.example.com")
	r.Replace("\tsaml\n", directive+"\n")
	r.Replace("reverse_proxy localhost:9000", "root * "+webRoot+"\nphp_fastcgi "+fpm+"\nfile_server")
	return r
}

// fromRecipe is the set-up of docs/apps.md.
func fromRecipe(t *testing.T, fpm string) *recipe.Recipe {
	r := newRecipe(t)
	r.Replace(recipe.FPM, fpm)
	return r
}

// TestMediaWiki has its subtests share one wiki, which takes seconds to install.
func TestMediaWiki(t *testing.T) {
	fpm := startWiki(t)
	for name, test := range map[string]func(*testing.T, string){
		"a stranger with nothing public": testNothingPublic,
		"a stranger with public":         testPublic,
		"a stranger with public_files":   testPublicFiles,
		"a stranger at the recipe":       testRecipeForStrangers,
		"a deep link":                    testDeepLink,
		"users at the recipe":            testRecipeForUsers,
	} {
		t.Run(name, func(t *testing.T) { test(t, fpm) })
	}
}
