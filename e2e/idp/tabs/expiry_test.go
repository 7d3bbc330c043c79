package tabs

import (
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/simplesite"
)

// postForm has the page submit a form with these fields. attributes go on the form, and script runs first.
func postForm(b *browser.Browser, attributes, fields, script string) {
	b.T.Helper()
	const button = `<button name="submit" value="Save">Save</button>`
	form := `<form method="post" action="/save?v=1" ` + attributes + `>` + fields + button + `</form>`
	b.Eval(`document.body.innerHTML = ` + browser.Quote(form) + `;` + script + `; ""`)
	b.Click("Save")
}

func TestFormSurvivesALogin(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{})
	b := browser.New(t)
	edit := s.Wiki + "/edit?page=7"
	s.SignIn(b, edit)
	revoke := func() { s.MustRun("saml", "revoke", "--connection", "corp") }
	const fields = "<textarea name=text>zoë &lt;/script> {{x}} 100%+\n2</textarea>" +
		"<input name=a value=1><input name=a><input name=action value=x>"
	const attach = `{
		const files = new DataTransfer();
		files.items.add(new File(["x"], "a.txt"));
		document.querySelector("[type=file]").files = files.files;
	}`
	boundary := regexp.MustCompile(`WebKitFormBoundary\w+`)
	for _, attributes := range []string{"", `accept-charset="windows-1252"`, `enctype="multipart/form-data"`} {
		with := fields
		if strings.Contains(attributes, "multipart") {
			with = "<input type=file name=f>" + fields
		}
		s.Visit(b, edit)
		postForm(b, attributes, with, "")
		want := boundary.ReplaceAllString(b.WaitForUpstream().Body, "")
		s.Visit(b, edit)
		revoke()
		postForm(b, attributes, with, "")
		b.WaitFor("Send your form?")
		b.Screenshot("resume")
		b.Click("Send it now")
		seen := b.WaitForUpstream()
		got := boundary.ReplaceAllString(seen.Body, "")
		if seen.URI != "/save?v=1" || !strings.Contains(got, "zo") || got != want {
			t.Errorf("%s: the app got %q at %s, want %q", attributes, got, seen.URI, want)
		}
	}

	s.Visit(b, edit)
	revoke()
	postForm(b, `enctype="multipart/form-data"`, "<input type=file name=f>"+fields, attach)
	b.WaitFor("not the files")
	b.Screenshot("resume-files")
	b.Click("Return to the form")
	b.ArrivesAt(edit, "alice")

	// The next person at this browser is offered nothing.
	tab := b.NewTab()
	tab.Open(s.App + "/saml/logout")
	tab.Click("Sign out")
	tab.WaitFor("signed out")
	postForm(b, "", fields, "")
	simplesite.EnterPassword(b, "bob")
	b.WaitFor("no unsent form of yours")
	if kept := b.Eval(`"" + sessionStorage.length`); kept != "0" {
		t.Errorf("the tab still keeps %s forms", kept)
	}
}

func TestFrameAndScriptAfterExpiry(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{Plain: true})
	b := browser.New(t)
	s.SignIn(b, s.App+"/outer")
	s.MustRun("saml", "revoke", "--connection", "corp")
	loginURL := b.Eval(`fetch(` + browser.Quote(s.Wiki+"/api") + `, {credentials: "include"})
		.then(r => r.json()).then(answer => answer.login_url)`)
	if !strings.HasPrefix(loginURL, s.Wiki+"/saml/login?") {
		t.Errorf("a script on another origin read the login_url %q", loginURL)
	}
	b.Eval(`document.body.innerHTML = '<iframe src="/inner" width=700 height=400></iframe>'`)
	const link = `frames[0].document.querySelector("a")`
	b.Act("the frame's link", link, "")
	b.Screenshot("frame")
	b.Act("the frame's link", link, "e.click()")
	b.ArrivesAt(s.App+"/outer", "alice")
}
