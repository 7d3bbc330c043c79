package demo

import (
	"crypto/rand"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/keys"
)

// provider is a tenant's IdP. It signs for real, but asks for no password.
type provider struct {
	*tenant
	// URL is on 127.0.0.1, which to a browser is another site than localhost, as a real IdP would be.
	URL string
	// AppURL is the origin of the one service that it knows.
	AppURL string

	saml    *saml.IdentityProvider
	service *saml.EntityDescriptor
	// cookie is named after the port, since servers on one host share their cookies.
	cookie string
}

// startProvider makes a key pair for t, and serves its IdP on a new listener of group.
func startProvider(group *servers, t *tenant, appURL string) (*provider, error) {
	pair, err := keys.Generate(t.Name, time.Now())
	if err != nil {
		return nil, err
	}
	listener, err := group.listen()
	if err != nil {
		return nil, err
	}
	base := &url.URL{Scheme: "http", Host: listener.Addr().String(), Path: "/"}
	p := &provider{tenant: t, URL: "http://" + base.Host, AppURL: appURL, cookie: "demo-idp-" + base.Port()}
	endpoints := appURL + "/saml/" + t.Connection
	p.service = &saml.EntityDescriptor{
		EntityID: endpoints + "/metadata",
		SPSSODescriptors: []saml.SPSSODescriptor{{
			AssertionConsumerServices: []saml.IndexedEndpoint{
				{Binding: saml.HTTPPostBinding, Location: endpoints + "/acs"},
			},
		}},
	}
	p.saml = &saml.IdentityProvider{
		Key:                     pair.Key,
		Certificate:             pair.Cert,
		SignatureMethod:         "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256",
		MetadataURL:             *base.JoinPath("metadata"),
		SSOURL:                  *base.JoinPath("sso"),
		NameIDFormats:           []saml.NameIDFormat{saml.EmailAddressNameIDFormat},
		ServiceProviderProvider: p,
		OnError: func(w http.ResponseWriter, _ *http.Request, status int, err error) {
			p.fail(w, status, err.Error())
		},
	}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /metadata", p.saml.ServeMetadata)
	mux.HandleFunc("/sso", p.serveRequest)
	mux.HandleFunc("GET /{$}", p.serveTiles)
	mux.HandleFunc("GET /launch", p.serveLaunch)
	mux.HandleFunc("GET /users", p.serveUsers)
	mux.HandleFunc("POST /users", p.serveChoice)
	group.serve(listener, mux)
	return p, nil
}

// GetServiceProvider implements saml.ServiceProviderProvider.
func (p *provider) GetServiceProvider(_ *http.Request, entityID string) (*saml.EntityDescriptor, error) {
	if entityID != p.service.EntityID {
		return nil, os.ErrNotExist
	}
	return p.service, nil
}

// current returns the user of the browser's session here, or nil. The cookie
// needs no secret: anyone may pick any user.
func (p *provider) current(r *http.Request) *user {
	cookie, err := r.Cookie(p.cookie)
	if err != nil {
		return nil
	}
	return p.find(cookie.Value)
}

// serveRequest takes an AuthnRequest. It shows the picker even to someone with a session, so that they can switch.
func (p *provider) serveRequest(w http.ResponseWriter, r *http.Request) {
	request, err := saml.NewIdpAuthnRequest(p.saml, r)
	if err == nil {
		err = request.Validate()
	}
	if err != nil {
		p.fail(w, http.StatusBadRequest, "This sign-in request cannot be used: "+err.Error()+".")
		return
	}
	// The form carries only the ID: the library would refuse the request itself after 90 seconds of reading.
	render(w, http.StatusOK, pickerPage{
		IdP:        p,
		Current:    p.current(r),
		RequestID:  request.Request.ID,
		RelayState: request.RelayState,
	})
}

func (p *provider) serveUsers(w http.ResponseWriter, r *http.Request) {
	render(w, http.StatusOK, pickerPage{IdP: p, Current: p.current(r)})
}

// serveChoice starts a session, then answers the waiting request or shows the tiles.
func (p *provider) serveChoice(w http.ResponseWriter, r *http.Request) {
	u := p.find(r.PostFormValue("user"))
	if u == nil {
		p.fail(w, http.StatusBadRequest, "There is no such sample user.")
		return
	}
	http.SetCookie(w, &http.Cookie{
		Name:     p.cookie,
		Value:    u.Email,
		Path:     "/",
		HttpOnly: true,
		SameSite: http.SameSiteLaxMode,
	})
	if id := r.PostFormValue("request"); id != "" {
		p.respond(w, r, u, id, r.PostFormValue("RelayState"))
		return
	}
	http.Redirect(w, r, "/", http.StatusSeeOther)
}

func (p *provider) serveTiles(w http.ResponseWriter, r *http.Request) {
	if u := p.current(r); u != nil {
		render(w, http.StatusOK, tilesPage{IdP: p, User: u})
		return
	}
	p.serveUsers(w, r)
}

// serveLaunch is a click on a tile: a login that the app did not ask for.
func (p *provider) serveLaunch(w http.ResponseWriter, r *http.Request) {
	if u := p.current(r); u != nil {
		p.respond(w, r, u, "", r.FormValue("RelayState"))
		return
	}
	p.serveUsers(w, r)
}

// respond has the browser post a signed response to the app. requestID is "" if there was no request.
func (p *provider) respond(w http.ResponseWriter, r *http.Request, u *user, requestID, relayState string) {
	form, err := p.sign(r, u, requestID, relayState)
	if err != nil {
		p.fail(w, http.StatusInternalServerError, "The response could not be signed: "+err.Error()+".")
		return
	}
	render(w, http.StatusOK, postPage{IdP: p, User: u, Form: form})
}

func (p *provider) sign(r *http.Request, u *user, requestID, relayState string) (saml.IdpAuthnRequestForm, error) {
	request, err := p.saml.NewIdpInitiatedRequest(r, p.service.EntityID, relayState)
	if err != nil {
		return saml.IdpAuthnRequestForm{}, err
	}
	request.Request.ID = requestID
	session := &saml.Session{
		CreateTime:     request.Now,
		Index:          rand.Text(),
		NameID:         u.Email,
		NameIDFormat:   string(saml.EmailAddressNameIDFormat),
		UserEmail:      u.Email,
		UserCommonName: u.Name,
	}
	for _, a := range u.Attributes {
		sent := saml.Attribute{Name: a.Name}
		for _, value := range a.Values {
			sent.Values = append(sent.Values, saml.AttributeValue{Type: "xs:string", Value: value})
		}
		session.CustomAttributes = append(session.CustomAttributes, sent)
	}
	if err := (saml.DefaultAssertionMaker{}).MakeAssertion(request, session); err != nil {
		return saml.IdpAuthnRequestForm{}, err
	}
	return request.PostBinding()
}

func (p *provider) fail(w http.ResponseWriter, status int, message string) {
	render(w, status, problemPage{Title: p.Name + " cannot go on", Message: message, Home: p.AppURL})
}
