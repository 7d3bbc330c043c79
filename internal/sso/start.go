package sso

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/connection"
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
	links   *Links
	ring    *keys.Ring
	cookies *cookies
	// listConnections shows every connection on the login page.
	listConnections bool
}

// askForLogin answers a call that needs a login through one of candidates, which must not be empty.
// A page navigation is sent to the IdP or, with several candidates, to our login page. Microsoft Office gets a page
// that hands the link to the browser. Anything else is refused with required, to which a link to the login is added.
func (s *starter) askForLogin(
	c *Call, login Login, candidates []*connection.Connection, required *refusal.Error,
) error {
	isNavigation := exchange.IsNavigation(c.R)
	switch {
	case exchange.IsOffice(c.R) && (!isNavigation || len(candidates) == 1 && !s.newRequest(c, login).Fits()):
		// Led to the IdP, Office would hand the browser a login that only Office can finish.
		return c.render(http.StatusOK, pages.Handover{URL: login.Link.String()})
	case !isNavigation || c.failure.asJSON:
		// The login leads back to the page that made the request, if that is one of ours.
		page, isOurs := s.links.Origins.ParseLink(c.R.Referer(), login.Link.Origin)
		if isOurs && c.R.Header.Get("Sec-Purpose") == "" && len(page.Rest) <= maxPageLink {
			login.signInAt = login.Link.Origin
			login.Link = page
		}
		return c.refuse(required.Offer(refusal.LoginURL, "Sign in", s.links.LoginURL(login)))
	case len(candidates) > 1:
		pages.Redirect(c.W, http.StatusFound, s.links.LoginURL(login))
		return nil
	}
	if err := s.sendToIdP(c, login, candidates[0]); err != nil {
		return c.refuse(err)
	}
	return nil
}

// maxPageLink is the longest Referer that a login leads back to. It must fit in a link, encoded again.
const maxPageLink = web.MaxLink / 4

// serveLogin starts the login in the query, having asked which connection if several could take it.
func (s *starter) serveLogin(c *Call) error {
	login, err := s.links.parseLogin(c)
	if err != nil {
		return err
	}
	if login.Link.Origin != c.Origin { // the login cookie belongs where the login ends
		return c.redirect(s.links.LoginURL(login))
	}
	isGet := c.R.Method == http.MethodGet
	if isGet && c.R.Header.Get("Sec-Fetch-Mode") != "" && !exchange.IsNavigation(c.R) {
		return refusal.New(refusal.LoginRequired, "a login needs a page of its own").
			Offer(refusal.LoginURL, "Sign in", s.links.LoginURL(login))
	}
	if _, hasCookie := s.cookies.retries(c); isGet && login.isRetry && !hasCookie {
		login.isRetry = false
		return refusal.New(refusal.UnknownRequest,
			"the browser did not return the cookie that it has just been given: cookies are blocked").
			Offer(refusal.LoginURL, "Try again", s.links.LoginURL(login))
	}

	candidates := c.Connections.Logins(login.Org, login.Among)
	if hinted := c.Connections.LoginsByEmail(login.hint, login.Org, login.Among); isGet && len(hinted) == 1 {
		candidates = hinted
	}
	switch len(candidates) {
	case 0:
		return s.links.refuseUnserved(c.Connections, login)
	case 1:
		return s.sendToIdP(c, login, candidates[0])
	}
	if c.R.Method == http.MethodPost {
		return s.takeAnswer(c, login, candidates)
	}
	page := s.promptPage(login, candidates)
	if !s.listConnections && login.Org == "" {
		candidates = nil
	}
	return showPrompt(c, http.StatusOK, page, candidates)
}

// promptPage returns the page that asks for an address or an organization, as yet with no connection listed.
func (s *starter) promptPage(login Login, candidates []*connection.Connection) pages.Login {
	hasDomains := func(conn *connection.Connection) bool { return len(conn.Domains) > 0 }
	return pages.Login{
		Action:  s.links.LoginURL(login),
		Entered: login.hint,
		Ask:     !s.listConnections || slices.ContainsFunc(candidates, hasDomains),
	}
}

// takeAnswer starts the login that the posted prompt picks, or else asks again.
func (s *starter) takeAnswer(c *Call, login Login, candidates []*connection.Connection) error {
	page := s.promptPage(login, candidates)
	page.Entered = strings.TrimSpace(c.R.PostFormValue("email"))
	login, picked := pickConnections(c.Connections, login, page.Entered, c.R.PostFormValue("choice"))
	if len(picked) == 1 {
		return s.sendToIdP(c, login, picked[0])
	}
	if len(picked) > 1 { // the visitor has shown that they know of these
		page.Ask = false
		page.Action = s.links.LoginURL(login)
		return showPrompt(c, http.StatusOK, page, picked)
	}

	_, domain, _ := strings.Cut(page.Entered, "@")
	unknown := refusal.New(refusal.UnknownConnection,
		"no connection has the e-mail domain %.200q, or the organization that was entered", domain)
	page.Problem = unknown.Message() + " Reference " + c.report(unknown) + "."
	if !s.listConnections {
		candidates = nil
	}
	return showPrompt(c, unknown.Code.Status(), page, candidates)
}

// memoryPerChoice is how many bytes it takes to list one connection on the login page.
const memoryPerChoice = 1 << 10

// showPrompt answers with page, and a button for each of listed.
func showPrompt(c *Call, status int, page pages.Login, listed []*connection.Connection) error {
	if len(listed) == 0 {
		return c.render(status, page)
	}
	return c.buildPage(len(listed)*memoryPerChoice, func() error {
		for _, conn := range listed {
			page.Choices = append(page.Choices, pages.Choice{ID: conn.Name, Label: conn.DisplayName})
		}
		return c.render(status, page)
	})
}

// pickConnections reads the answer to the prompt: a button's choice, or else what was entered, which is an address,
// an organization or a connection's name. It also returns login, with the address or organization added.
func pickConnections(
	connections *connection.Snapshot, login Login, entered, choice string,
) (Login, []*connection.Connection) {
	switch {
	case choice != "":
	case strings.Contains(entered, "@"):
		if isHint(entered) {
			login.hint = entered
		}
		return login, connections.LoginsByEmail(entered, login.Org, login.Among)
	case login.Org == "" && connections.Knows(entered):
		login.Org = entered
		login.ChoosesOrg = true
		return login, connections.Logins(login.Org, login.Among)
	}
	name := cmp.Or(choice, entered)
	if len(login.Among) > 0 && !slices.Contains(login.Among, name) {
		return login, nil
	}
	return login, connections.Logins(login.Org, []string{name})
}

// newRequest gives login an ID, and returns what the ACS will need to know of it.
func (s *starter) newRequest(c *Call, login Login) pending.Request {
	request := pending.Request{
		LoginID: pending.NewLoginID(login.isRetry),
		Issued:  c.now(),
		Org:     login.Org,
		Link:    login.Link.Rest,
	}
	if login.Link.Origin != s.links.Hub {
		request.Origin = login.Link.Origin.String()
	}
	return request
}

// sendToIdP sets the login cookie, and sends the browser to conn's IdP with an AuthnRequest. A real browser gets
// a 200 with a page that leads there, as does any client if the IdP wants a POST. Other clients get a 302.
func (s *starter) sendToIdP(c *Call, login Login, conn *connection.Connection) error {
	c.failure.Connection = conn.Name
	if len(login.Link.Rest) > web.MaxLink {
		return s.refuseLongLink(login)
	}
	metadata, err := conn.Metadata(c.R.Context())
	if err != nil {
		return err
	}
	request := s.newRequest(c, login)
	message, err := conn.Sender(s.ring.Pairs, metadata).AuthnRequest(outbound.Login{
		ID:            request.ID(s.ring, conn.Name),
		RelayState:    request.RelayState(),
		ForceAuthn:    conn.ForceAuthn || login.StepUp.MaxAge > 0,
		AuthnContexts: login.StepUp.Contexts,
		Hint:          login.hint,
	}, request.Issued)
	if err != nil {
		return err
	}

	state := pending.State{Link: login.Link.Rest, StepUp: login.StepUp}
	if login.ChoosesOrg {
		state.ChosenOrg = login.Org
	}
	loginCookies := s.cookies.logins(login.Link.Origin)
	loginCookies.Save(c.W, c.R, request.LoginID, state)

	if message.Form == nil && !exchange.IsBrowser(c.R) {
		pages.Redirect(c.W, http.StatusFound, message.URL)
		return nil
	}
	// Only a script can see the link's fragment, and a login form at the IdP would drop it.
	// The page sends it to us first.
	page := pages.Leave{URL: message.URL, Form: message.Form, FragmentURL: loginCookies.FinishPath + request.LoginID}
	return c.render(http.StatusOK, page)
}

func (s *starter) refuseLongLink(login Login) error {
	toHomePage := Login{Link: web.Link{Origin: login.Link.Origin, Rest: "/"}, Org: login.Org, Among: login.Among}
	return refusal.New(refusal.TooLarge,
		"the link has %d bytes, and a login can keep %d", len(login.Link.Rest), web.MaxLink).
		Fix("None: the visitor signs in first, then opens the link again.").
		Tell("Sign in first, then open the link again.").
		Offer(refusal.LoginURL, "Sign in", s.links.LoginURL(toHomePage))
}

// serveMetadata answers with our metadata for a connection. It does not wait for the IdP's.
func (s *starter) serveMetadata(c *Call) error {
	document, err := c.Connection.Sender(s.ring.Pairs, c.Connection.Source.Status().Metadata).Metadata()
	if err != nil {
		return err
	}
	c.W.Header().Set("Content-Type", "application/samlmetadata+xml")
	exchange.Answer(c.W, http.StatusOK, document)
	return nil
}
