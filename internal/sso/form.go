package sso

import (
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/form"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// A form that is sent after its session has ended goes back to the browser in the 401, and waits there:
//
//	401: a script puts the fields in the tab's sessionStorage → login → resume: one click sends them

// keepForm answers a browser's POST that needs a login. page is where its form probably is.
func (rt *Router) keepForm(w http.ResponseWriter, r *http.Request, q *pass.Ask, l Login, page web.Link, f Failure) error {
	var kept form.Kept
	err := errors.New("it came from another site")
	if exchange.IsSameOrigin(r, q.Origin) {
		kept, err = form.Read(r)
	}
	if err != nil {
		f.Detail += "; its form is not kept: " + err.Error()
		l.Link, l.here = page, q.Origin
		f.Error = f.Tell("What you sent has not been saved, and cannot be kept, because "+err.Error()+". If you need its text, go back and copy it first.").
			Offer(refusal.LoginURL, "Sign in and return to the form", rt.setup.LoginURL(l))
		return rt.refuser.Refuse(w, r, f)
	}
	if len(page.Rest) > web.MaxLink/4 {
		page.Rest = "/"
	}
	l.Link = web.Link{Origin: q.Origin, Rest: rt.setup.Prefix + "/resume?" + url.Values{"return_to": {page.String()}}.Encode()}
	_, owners := rt.finish.last.read(&q.Credentials)
	rt.refuser.Report(w, r, f)
	rt.refuser.challenge(w, r)
	return rt.refuser.Pages.Render(w, http.StatusUnauthorized, pages.Keep{
		Form: kept, Action: web.Link{Origin: q.Origin, Rest: exchange.SentTarget(r)}.String(), Owners: strings.Join(owners, " "), LoginURL: rt.setup.LoginURL(l),
	})
}

// serveResume offers the tab's kept form, if it is this user's.
func (a *account) serveResume(c *Call, caller *access.Caller) error {
	newest := caller.Principals[0]
	return a.pages.Render(c.W, http.StatusOK, pages.Resume{
		User: newest.Profile.Label(), Tag: tagOf(newest.Subject), FormURL: c.returnTo(c.R.URL.Query().Get("return_to")).String(),
	})
}
