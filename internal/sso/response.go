package sso

import (
	"cmp"
	"net/url"
	"time"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/peers"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/person"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// consumer is the assertion consumer service: the ACS.
type consumer struct {
	Mapper
	ring  *keys.Ring
	peers *peers.Peers
	// acs is Parts.ACS, which calls the steps of a Response. It is in acs.go of the root package.
	acs func(*Response) error
}

// Response is an IdP's post to the ACS. Its methods are the steps of a login, in this order:
// Verify; Restart, if IsRestart; else Map, Accept, RecordFormat and HandOff.
//
// The post comes from another site, and so without our cookies. The browser is checked, and the session made,
// one redirect later.
type Response struct {
	*Call
	// Assertion is set by Verify.
	Assertion *assertion.Assertion

	consumer   *consumer
	relayState string
	// target is where the login leads: the connection's landing page at first, then what the RelayState says, and
	// after Map what our request said, if there was one. A refusal offers a new login that leads there.
	target Target
	// newFormat is a NameID format that Accept has let pass, and that is not yet on record.
	newFormat string
}

// serveACS makes a Response of the IdP's post, and hands it to c.acs. To a refusal it adds a link to a new login.
func (c *consumer) serveACS(call *Call) error {
	call.failure.AtLogin = true
	call.retry = new(retry)
	r := &Response{Call: call, consumer: c, target: Target{Link: call.Connection.Landing}}
	err := c.acs(r)
	if err == nil {
		return nil
	}
	call.retry.login = Login{Link: r.target.Link, Org: r.target.Org, Among: []string{call.Connection.Name}}
	if pending.IsRetry(r.target.request.LoginID) {
		call.retry.noFreshLogin = true
	}
	if refused := refusal.From(err); len(refused.Offers) == 0 {
		return refused.Offer(refusal.LoginURL, "Try again", c.Links.LoginURL(call.retry.login))
	}
	return err
}

// Verify reads the post within the limits, and checks its assertion: signature, issuer, audience and times.
// It also refuses a connection whose IdP is not the one that its people came from.
// Map refuses a dormant one, so that a NO_ACCESS in its login can still be kept.
func (r *Response) Verify() error {
	if err := r.verifyPost(r.consumer.ring.Pairs, assertion.MaxBody, r.readForm); err != nil {
		if r.Connection.IsDormant() { // the user is best served by the link to the login that works
			return r.consumer.Links.refuseDormant(r.Connections, r.Connection, r.target.newLogin())
		}
		return err
	}
	if err := r.Records.Bindings.Check(r.R.Context(), r.Connection.Name); err != nil {
		return err
	}
	// The IdP may have dropped our RelayState, and without that a restart would loop.
	if request, ok := r.parseRequest(r.Assertion.Claimed); ok {
		r.relayState = request.RelayState()
	}
	return nil
}

// readForm sets r.relayState, r.target and r.retry from the form's RelayState, and decodes its SAMLResponse.
// It returns the check that verifies that, and sets r.Assertion.
func (r *Response) readForm(form url.Values) (messageCheck, error) {
	links := r.consumer.Links
	r.relayState = form.Get("RelayState")
	r.target = links.RelayTarget(r.Connections, r.Connection, r.relayState)
	r.retry.noFreshLogin = pending.IsOurs(r.relayState) && pending.IsRetry(r.relayState)
	if count := len(form["SAMLResponse"]); count != 1 {
		return nil, refusal.New(refusal.MalformedResponse, "expected one SAMLResponse field in the form, got %d", count)
	}
	xml, err := assertion.DecodePost(form.Get("SAMLResponse"))
	if err != nil {
		return nil, err
	}
	return func(v *assertion.Verifier) (err error) {
		r.Assertion, err = v.Verify(xml, r.now())
		return err
	}, nil
}

// parseRequest returns the AuthnRequest with that ID, and false if this connection sent none such.
func (r *Response) parseRequest(id string) (pending.Request, bool) {
	return pending.ParseRequest(r.consumer.ring, r.Connection.Name, id)
}

// IsRestart reports whether the response comes from a click on the IdP's tile, and is to begin a login of ours.
func (r *Response) IsRestart() bool {
	isStaleTile := r.Connection.IdPInitiated == connection.AcceptUnsolicited &&
		r.Assertion.InResponseTo == "" && r.checkFresh() != nil
	restarts := isStaleTile || r.Connection.IdPInitiated == connection.RestartUnsolicited
	if !restarts || r.Connection.IsDormant() || pending.IsOurs(r.relayState) {
		return false
	}
	if r.Assertion.InResponseTo == "" {
		return true
	}
	// Some tiles invent an ID. A browser is then refused, and gets one fresh login by a retry:
	// an IdP that always invented one would make restarts loop.
	_, isOurs := r.parseRequest(r.Assertion.InResponseTo)
	return !isOurs && !exchange.IsBrowser(r.R)
}

func (r *Response) checkFresh() error {
	return CheckFresh(r.Connection, r.consumer.ring, r.Assertion, r.now())
}

// Restart answers with a redirect to a login of ours, which leads where the response would have.
func (r *Response) Restart() error {
	login := r.target.newLogin()
	login.Among = []string{r.Connection.Name}
	return r.redirect(r.consumer.Links.LoginURL(login))
}

// Map finds where the login leads, which it sets in r.target, and whom it signs in with which grants.
// The result is never nil: on an error, it holds what was found.
func (r *Response) Map() (*MappedLogin, error) {
	now := r.now()
	var targetErr error
	if r.Assertion.InResponseTo != "" {
		targetErr = r.setSolicitedTarget(now)
	} else {
		r.target = r.unsolicitedTarget()
		targetErr = CheckUnsolicited(r.Connection, r.relayState)
	}
	login, err := r.consumer.Map(r.Connections, r.Connection, r.Assertion, r.target, now)
	if login.Profile.User != "" {
		r.failure.Subject = login.Profile.Subject()
	}
	if r.Connection.IsDormant() {
		return login, err
	}
	return login, cmp.Or(targetErr, err, r.checkFresh())
}

// shareEverything is the remedy for replicas that cannot finish each other's logins.
const shareEverything = "Give all replicas the same `key_pair` and the same `store redis`."

// setSolicitedTarget sets r.target from the request that the response answers (SAML Profiles §4.1.4.3).
// No request is stored: all that is known of it is sealed in its ID, which comes back as InResponseTo.
func (r *Response) setSolicitedTarget(now time.Time) error {
	id := r.Assertion.InResponseTo
	request, ok := r.parseRequest(id)
	if !ok && pending.LooksLikeRequest(id) {
		foreign := refusal.New(refusal.UnknownRequest,
			"InResponseTo %.80q has our form, but was made with another key or for another connection", id).
			Fix("Most likely another replica began this login. " + shareEverything +
				" With only one node, its key was replaced during the login, " +
				"or the IdP posts to another connection's ACS.")
		return r.consumer.peers.Blame(r.R.Context(), foreign)
	}
	if !ok {
		unknown := refusal.New(refusal.UnknownRequest, "InResponseTo %.80q is no request of this connection", id).
			Fix("Start the login at this site. " +
				"If the IdP answers another service's requests here, give that service its own application.")
		return r.consumer.peers.Blame(r.R.Context(), unknown)
	}
	link, ok := r.consumer.Links.requestLink(request)
	if !ok {
		return refusal.New(refusal.UnknownRequest,
			"the login began on %s, which is no longer one of the origins", request.Origin)
	}
	r.target = Target{Link: link, Org: request.Org, request: request}
	if age := now.Sub(request.Issued); age > pending.Lifetime {
		return refusal.New(refusal.UnknownRequest,
			"the login began %s ago, and the limit is %s", age.Round(time.Second), pending.Lifetime)
	}
	return nil
}

// unsolicitedTarget returns where a response with no signed InResponseTo leads, which its RelayState usually says.
//
// Some IdPs answer our request without signing its ID. Such a login stays unsolicited, and takes from the request
// only what a RelayState could give. Its ID is noted so that `finish` checks its step-up, or the route would ask
// again for ever.
func (r *Response) unsolicitedTarget() Target {
	links := r.consumer.Links
	if request, ok := r.parseRequest(r.Assertion.Claimed); ok {
		if link, ok := links.requestLink(request); ok {
			return Target{Link: link, Org: request.Org, claimedLoginID: request.LoginID}
		}
	}
	target := links.RelayTarget(r.Connections, r.Connection, r.relayState)
	target.claimedLoginID = pending.LoginIDOf(r.relayState)
	return target
}

// Accept stores the login. It uses up the assertion and the request, replaces the subject's profile,
// and makes the hand-off code.
func (r *Response) Accept(login *MappedLogin) (people.Accepted, error) {
	if err := r.checkFormat(); err != nil {
		return people.Accepted{}, err
	}
	conn := r.Connection
	return r.Records.Logins.Accept(r.R.Context(), people.Login{
		IdP:     r.Assertion.Issuer,
		Profile: login.Profile,
		Namespace: people.Namespace{
			Sent:    conn.Person.Qualifiers(r.Assertion),
			Parties: assertion.Qualifiers{IdP: r.Assertion.Issuer, SP: conn.EntityID},
			Accept:  conn.Accept.Qualifiers,
		},
		Handoff: people.Handoff{
			Identity: login.Identity,
			Origin:   r.target.Link.Origin.String(),
			Login:    r.target.request.LoginID,
			Claimed:  r.target.claimedLoginID,
			Began:    r.target.request.Issued,
			Link:     r.target.Link.Rest,
			Org:      r.target.Org,
			Label:    login.Profile.Label(),
			Email:    login.Profile.Email,
		},
		Uses: r.singleUses(),
	})
}

// singleUses lists what a login uses up: the assertion (SAML Profiles §4.1.4.5), and any request that it answers.
func (r *Response) singleUses() []people.Once {
	uses := []people.Once{{
		Name:  "assertion " + r.Connection.Name + " " + r.Assertion.ID,
		Until: r.Assertion.UsableUntil,
		Again: refusal.New(refusal.Replayed, "the assertion %.100q has been used", r.Assertion.ID),
	}}
	if request := r.target.request; request.LoginID != "" {
		uses = append(uses, people.Once{
			Name:  "request " + request.LoginID,
			Until: request.Issued.Add(pending.Lifetime + time.Minute),
			Again: refusal.New(refusal.UnknownRequest, "the request has been answered by another assertion"),
		})
	}
	return uses
}

// checkFormat refuses a change of NameID format, after which one person's identifier could be another's.
// It sets r.newFormat for a first format, or one that the operator has accepted.
func (r *Response) checkFormat() error {
	conn := r.Connection
	if conn.Person.SubjectAttribute != "" {
		return nil
	}
	format := person.Format(r.Assertion.NameID)
	known, err := r.Records.Logins.Format(r.R.Context(), conn.Name)
	if err != nil || known == format {
		return err
	}
	if known == "" || format == conn.Accept.Format {
		r.newFormat = format
		return nil
	}
	return refusal.New(refusal.NameIDFormatChanged,
		"this connection has used the NameID format %q, and now sends %.200q", known, format).
		Fix("Undo the change at the IdP. To keep it, add `accept_name_id_format " + audit.Clip(format) +
			"` to the connection and reload; apps will then see new X-User values.")
}

// RecordFormat makes the login's NameID format the connection's, if it is new.
// It is for a login that nothing has refused.
func (r *Response) RecordFormat() error {
	if r.newFormat == "" {
		return nil
	}
	return r.Records.Logins.SetFormat(r.R.Context(), r.Connection.Name, r.newFormat)
}

// HandOff answers with a redirect to the origin that asked for the login, which exchanges code for a session.
func (r *Response) HandOff(code string) error {
	loginID := cmp.Or(r.target.request.LoginID, r.target.claimedLoginID)
	return r.redirect(r.consumer.Links.FinishURL(r.target.Link.Origin, loginID, url.Values{"code": {code}}))
}
