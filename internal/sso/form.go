package sso

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/pass"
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

// keepForm answers a browser's POST that needs a login. page is where its form probably is.
func (rt *Router) keepForm(w http.ResponseWriter, r *http.Request, q *pass.Ask, l Login, page web.Link, f Failure) error {
	answer := &budget.Writer{ResponseWriter: w, Tenant: budget.For(budget.Strangers)}
	defer rt.sendAnswer(answer, r)
	var renderErr error
	err := errors.New("it came from another site")
	if exchange.IsSameOrigin(r, q.Origin) {
		err = receiveForm(answer, r, func(kept form.Kept) {
			keep := rt.keepPage(r, q, l, page)
			keep.Form = kept
			rt.refuser.Report(answer, r, f)
			rt.refuser.challenge(answer, r)
			renderErr = rt.refuser.Pages.Render(answer, http.StatusUnauthorized, keep)
		})
	}
	if err == nil {
		return renderErr
	}
	f.Detail += "; its form is not kept: " + err.Error()
	reason := err.Error()
	if refusal.CodeOf(err) == refusal.Busy {
		reason = "this site is too busy"
	}
	l.Link = page
	l.here = q.Origin
	f.Error = f.
		Tell("What you sent has not been saved, and cannot be kept, because "+reason+
			". If you need its text, go back and copy it first.").
		Offer(refusal.LoginURL, "Sign in and return to the form", rt.setup.LoginURL(l))
	return rt.refuser.Refuse(answer, r, f)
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

// keepPage returns the page that keeps r's form through a login, but for the form itself.
func (rt *Router) keepPage(r *http.Request, q *pass.Ask, l Login, page web.Link) pages.Keep {
	if len(page.Rest) > web.MaxLink/4 {
		page.Rest = "/"
	}
	query := url.Values{"return_to": {page.String()}}
	l.Link = web.Link{Origin: q.Origin, Rest: rt.setup.Prefix + "/resume?" + query.Encode()}
	_, owners := rt.finish.last.read(&q.Credentials)
	return pages.Keep{
		Action:   web.Link{Origin: q.Origin, Rest: exchange.SentTarget(r)}.String(),
		Owners:   strings.Join(owners, " "),
		LoginURL: rt.setup.LoginURL(l),
	}
}

// serveResume offers the tab's kept form, if it is this user's.
func (a *account) serveResume(c *Call, caller *access.Caller) error {
	newest := caller.Principals[0]
	return a.pages.Render(c.W, http.StatusOK, pages.Resume{
		User: newest.Profile.Label(), Tag: tagOf(newest.Subject), FormURL: c.returnTo(c.R.URL.Query().Get("return_to")).String(),
	})
}
