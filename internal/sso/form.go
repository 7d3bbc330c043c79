package sso

import (
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/form"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// A form that is sent after its session has ended goes back to the browser in the 401, and waits there:
//
//	401: a script puts the fields in the tab's sessionStorage → login → resume: one click sends them

// formKeeper keeps forms through a login.
type formKeeper struct {
	links    *Links
	lastUser *lastUser
}

// keep answers a browser's POST that needs login. If the form cannot be kept, it refuses with required, and says why.
func (f *formKeeper) keep(c *Call, login Login, required *refusal.Error) error {
	c.answer = &budget.Writer{ResponseWriter: c.W, Tenant: budget.For(budget.Strangers)}
	c.W = c.answer
	defer c.sendAnswer()

	formPage, ok := f.links.Origins.ParseLink(c.R.Referer(), c.Origin)
	if !ok {
		formPage = web.Link{Origin: c.Origin, Rest: "/"}
	}
	if !exchange.IsSameOrigin(c.R, c.Origin) {
		return f.refuseUnkept(c, login, formPage, required, errors.New("it came from another site"))
	}
	var renderErr error
	err := receiveForm(c.answer, c.R, func(kept form.Kept) {
		page := f.keepPage(c, login, formPage)
		page.Form = kept
		c.report(required)
		c.refuser.challenge(c.W, c.R)
		renderErr = c.render(http.StatusUnauthorized, page)
	})
	if err != nil {
		return f.refuseUnkept(c, login, formPage, required, err)
	}
	return renderErr
}

// refuseUnkept tells the visitor why their form is lost, and offers a login that leads back to formPage.
func (f *formKeeper) refuseUnkept(c *Call, login Login, formPage web.Link, required *refusal.Error, why error) error {
	required.Detail += "; its form is not kept: " + why.Error()
	reason := why.Error()
	if refusal.CodeOf(why) == refusal.Busy {
		reason = "this site is too busy"
	}
	login.Link = formPage
	login.signInAt = c.Origin
	return c.refuse(required.
		Tell("What you sent has not been saved, and cannot be kept, because "+reason+
			". If you need its text, go back and copy it first.").
		Offer(refusal.LoginURL, "Sign in and return to the form", f.links.LoginURL(login)))
}

// receiveForm reads r's form within the budget of w's tenant, and calls show with it in a turn.
func receiveForm(w *budget.Writer, r *http.Request, show func(form.Kept)) error {
	expected := form.MaxEncoded
	if r.ContentLength >= 0 {
		expected = int(min(r.ContentLength, form.MaxEncoded))
	}
	text := w.Tenant.NewBuffer(r.Context(), expected)
	defer text.Release()
	var kept form.Kept
	err := text.Receive(w, r, func(body io.Reader) (err error) {
		kept, err = form.Copy(text, body, r)
		return err
	})
	if err != nil {
		return err
	}
	return w.Tenant.Work(text.Context(), pages.MemoryForKeep(text.Len()), func() error {
		fields, err := text.Bytes()
		if err != nil {
			return err
		}
		text.Release() // the page takes its place
		if err := kept.SetFields(string(fields)); err != nil {
			return err
		}
		show(kept)
		return nil
	})
}

// keepPage returns the page that keeps the call's form through a login, but for the form itself.
func (f *formKeeper) keepPage(c *Call, login Login, formPage web.Link) pages.Keep {
	if len(formPage.Rest) > maxPageLink {
		formPage.Rest = "/"
	}
	login.Link = web.Link{Origin: c.Origin, Rest: f.links.Prefix + "/resume" + returnToQuery(formPage.String())}
	_, owners := f.lastUser.read(&c.credentials)
	return pages.Keep{
		Action:   web.Link{Origin: c.Origin, Rest: exchange.SentTarget(c.R)}.String(),
		Owners:   strings.Join(owners, " "),
		LoginURL: f.links.LoginURL(login),
	}
}

// serveResume offers the tab's kept form, if it is this user's.
func (f *formKeeper) serveResume(c *Call, caller *access.Caller) error {
	newest := caller.Principals[0]
	return c.render(http.StatusOK, pages.Resume{
		User:    newest.Profile.Label(),
		Tag:     tagOf(newest.Subject),
		FormURL: f.links.returnTo(c, c.R.URL.Query().Get("return_to")).String(),
	})
}
