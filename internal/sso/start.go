package sso

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// starter begins logins. It writes nothing to the store.
type starter struct {
	setup   *Setup
	ring    *keys.Ring
	pages   *pages.Set
	refuser *Refuser
}

func (s *starter) parseLogin(c *Call) (Login, error) {
	query := c.R.URL.Query()
	l := Login{Link: c.returnTo(query.Get("return_to")), Org: query.Get("org"), Choose: query.Get("org") != ""}
	if query.Has("here") && l.Link.Origin != c.Origin {
		l.Link = web.Link{Origin: c.Origin, Rest: s.setup.Prefix + "/continue?" + url.Values{"return_to": {l.Link.String()}}.Encode()}
	}
	if l.hint, l.isRetry = strings.TrimSpace(query.Get("login_hint")), query.Has("retry"); !isHint(l.hint) {
		return l, refusal.New(refusal.BadRequest, "login_hint has over %d bytes, or is not plain text", maxHint).Tell("Check login_hint in the link.")
	}
	if !l.Choose {
		l.Org = query.Get("route_org")
	}
	l.Among = slices.DeleteFunc(query["connection"], func(name string) bool { return name == "" })
	l.StepUp.Contexts = query["authn_context"]
	var err error
	if age := query.Get("max_auth_age"); age != "" {
		l.StepUp.MaxAge, err = caddy.ParseDuration(age)
	}
	if err != nil || l.StepUp.Check() != nil || l.Org != "" && !grant.ValidID(l.Org) {
		return l, refusal.New(refusal.BadRequest, "org, max_auth_age or authn_context is not valid").Tell("Check org, max_auth_age and authn_context in the link.")
	}
	return l, nil
}

// maxHint is the longest e-mail address (RFC 5321 §4.5.3.1).
const maxHint = 254

func isHint(text string) bool {
	return len(text) <= maxHint && utf8.ValidString(text) && !strings.ContainsFunc(text, unicode.IsControl)
}

// askForLogin starts a login for a page navigation, and answers anything else with 401.
func (s *starter) askForLogin(w http.ResponseWriter, r *http.Request, l Login, logins []*access.Connection, f Failure) error {
	switch {
	case exchange.IsOffice(r) && (!exchange.IsNavigation(r) || len(logins) == 1 && !s.request(l).Fits()):
		// Led to the IdP, it would hand the browser a login that only it can finish.
		return s.pages.Render(w, http.StatusOK, pages.Handover{URL: l.Link.String()})
	case !exchange.IsNavigation(r) || f.asJSON:
		if page, ok := s.setup.Origins.ParseLink(r.Referer(), l.Link.Origin); ok && r.Header.Get("Sec-Purpose") == "" && len(page.Rest) <= web.MaxLink/4 {
			l.Link, l.here = page, l.Link.Origin
		}
		f.Error = f.Offer(refusal.LoginURL, "Sign in", s.setup.LoginURL(l))
	case len(logins) > 1:
		pages.Redirect(w, http.StatusFound, s.setup.LoginURL(l))
		return nil
	default:
		err := s.startLogin(w, r, l, s.setup.Connections[logins[0].Name])
		if err == nil {
			return nil
		}
		f.Error, f.Connection = refusal.From(err), logins[0].Name
	}
	return s.refuser.Refuse(w, r, f)
}

func (s *starter) serveLogin(c *Call) error {
	l, err := s.parseLogin(c)
	if err != nil {
		return err
	}
	if l.Link.Origin != c.Origin { // the login cookie belongs where the login ends
		return c.redirect(s.setup.LoginURL(l))
	}
	if c.R.Header.Get("Sec-Fetch-Mode") != "" && c.R.Method == http.MethodGet && !exchange.IsNavigation(c.R) {
		return refusal.New(refusal.LoginRequired, "a login needs a page of its own").Offer(refusal.LoginURL, "Sign in", s.setup.LoginURL(l))
	}
	if _, err := c.R.Cookie(s.setup.Cookies.Retry(c.Origin)); err != nil && l.isRetry && c.R.Method == http.MethodGet {
		l.isRetry = false
		return refusal.New(refusal.UnknownRequest, "the browser did not return the cookie that it has just been given: cookies are blocked").
			Offer(refusal.LoginURL, "Try again", s.setup.LoginURL(l))
	}
	logins := s.setup.Directory.Logins(l.Org, l.Among)
	if hinted := s.setup.Directory.LoginsByEmail(l.hint, l.Org, l.Among); len(hinted) == 1 && c.R.Method == http.MethodGet {
		logins = hinted
	}
	switch len(logins) {
	case 0:
		return s.setup.noLogin(l)
	case 1:
		c.Failure.Connection = logins[0].Name
		return s.startLogin(c.W, c.R, l, s.setup.Connections[logins[0].Name])
	}
	return s.promptForLogin(c, l, logins)
}

// promptForLogin asks for an address or organization, or takes the answer.
func (s *starter) promptForLogin(c *Call, l Login, logins []*access.Connection) error {
	page := pages.Login{Action: s.setup.LoginURL(l), Entered: l.hint, Ask: !s.setup.ListConnections || slices.ContainsFunc(logins, func(c *access.Connection) bool { return len(c.Domains) > 0 })}
	status, offered := http.StatusOK, s.setup.ListConnections
	if c.R.Method == http.MethodPost {
		page.Entered = strings.TrimSpace(c.R.PostFormValue("email"))
		picked := s.pickLogins(&l, page.Entered, c.R.PostFormValue("choice"))
		switch len(picked) {
		case 1:
			c.Failure.Connection = picked[0].Name
			return s.startLogin(c.W, c.R, l, s.setup.Connections[picked[0].Name])
		case 0:
			_, domain, _ := strings.Cut(page.Entered, "@")
			unknown := refusal.New(refusal.UnknownConnection, "no connection has the e-mail domain %.200q, or the organization that was entered", domain)
			page.Problem = unknown.Message() + " Reference " + s.refuser.Report(c.W, c.R, Failure{Error: unknown}) + "."
			status = unknown.Code.Status()
		default: // the visitor has shown that they know of these
			logins, offered, page.Ask, page.Action = picked, true, false, s.setup.LoginURL(l)
		}
	} else if l.Org != "" {
		offered = true
	}
	if !offered {
		return s.pages.Render(c.W, status, page)
	}
	return c.buildPage(len(logins)*memoryPerChoice, func() error {
		for _, conn := range logins {
			page.Choices = append(page.Choices, pages.Choice{ID: conn.Name, Label: conn.DisplayName})
		}
		return s.pages.Render(c.W, status, page)
	})
}

// memoryPerChoice is how many bytes it takes to list one connection on the login page.
const memoryPerChoice = 1 << 10

// pickLogins reads the answer to the prompt: a choice, an address, an organization or a connection's name.
func (s *starter) pickLogins(l *Login, entered, choice string) []*access.Connection {
	named := func(name string) []*access.Connection {
		if len(l.Among) > 0 && !slices.Contains(l.Among, name) {
			return nil
		}
		return s.setup.Directory.Logins(l.Org, []string{name})
	}
	switch {
	case choice != "":
		return named(choice)
	case strings.Contains(entered, "@"):
		if isHint(entered) {
			l.hint = entered
		}
		return s.setup.Directory.LoginsByEmail(entered, l.Org, l.Among)
	case l.Org == "" && s.setup.Directory.Knows(entered):
		l.Org, l.Choose = entered, true
		return s.setup.Directory.Logins(entered, l.Among)
	}
	return named(entered)
}

func (s *starter) request(l Login) pending.Request {
	request := pending.Request{Login: pending.NewLogin(l.isRetry), Issued: s.setup.Now(), Org: l.Org, Link: l.Link.Rest}
	if l.Link.Origin != s.setup.Hub {
		request.Origin = l.Link.Origin.String()
	}
	return request
}

// startLogin sends the browser to the IdP.
func (s *starter) startLogin(w http.ResponseWriter, r *http.Request, l Login, conn *Connection) error {
	if len(l.Link.Rest) > web.MaxLink {
		return refusal.New(refusal.TooLarge, "the link has %d bytes, and a login can keep %d", len(l.Link.Rest), web.MaxLink).
			Fix("None: the visitor signs in first, then opens the link again.").Tell("Sign in first, then open the link again.").
			Offer(refusal.LoginURL, "Sign in", s.setup.LoginURL(Login{Link: web.Link{Origin: l.Link.Origin, Rest: "/"}, Org: l.Org, Among: l.Among}))
	}
	metadata, err := conn.Metadata(r.Context())
	if err != nil {
		return err
	}
	request := s.request(l)
	message, err := conn.Sender(s.ring.Pairs, metadata).AuthnRequest(outbound.Login{
		ID: request.ID(s.ring, conn.Name), RelayState: request.RelayState(),
		ForceAuthn: l.StepUp.MaxAge > 0, AuthnContexts: l.StepUp.Contexts,
	}, request.Issued)
	if err != nil {
		return err
	}
	if to, err := url.Parse(message.URL); err == nil && l.hint != "" { // a signature covers only SAML's own parameters
		to.RawQuery = strings.TrimPrefix(to.RawQuery+"&login_hint="+url.QueryEscape(l.hint), "&")
		message.URL = to.String()
	}
	state := pending.State{Link: l.Link.Rest, StepUp: l.StepUp}
	if l.Choose {
		state.Choose = l.Org
	}
	jar := s.setup.loginJar(s.ring, l.Link.Origin)
	jar.Save(w, r, request.Login, state)

	// Only a script can see the fragment, and a login form at the IdP would drop it.
	page := pages.Leave{URL: message.URL, Form: message.Form, FragmentURL: jar.FinishPath + request.Login}
	if message.Form != nil || exchange.IsBrowser(r) {
		return s.pages.Render(w, http.StatusOK, page)
	}
	pages.Redirect(w, http.StatusFound, message.URL)
	return nil
}

func (s *starter) serveMetadata(c *Call) error {
	metadata, err := c.Connection.Sender(s.ring.Pairs, c.Connection.Source.Status().Metadata).Metadata()
	if err != nil {
		return err
	}
	c.W.Header().Set("Content-Type", "application/samlmetadata+xml")
	exchange.Answer(c.W, http.StatusOK, metadata)
	return nil
}
