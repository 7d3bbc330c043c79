package caddysaml

import (
	"bytes"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestRequestBindingPicksTheEndpoint(t *testing.T) {
	r := newRig(t)
	const postURL = "https://idp.example.net/post"
	const end = "</md:IDPSSODescriptor>"
	service := `<md:SingleSignOnService Binding="` + idp.POST + `" Location="` + postURL + `"/>`
	metadata := bytes.Replace(r.idp.MetadataXML(), []byte(end), []byte(service+end), 1)
	both := "idp_metadata " + r.write("both.xml", metadata)
	byHand := "idp {\nentity_id " + r.idp.EntityID + "\nsso_url " + postURL +
		"\ncertificate " + r.write("idp.crt", r.idp.Key.CertPEM()) + "\n}"

	for _, c := range []struct{ options, binding, address string }{
		{options: both, binding: idp.Redirect, address: r.idp.SSOURL},
		{options: both + "\nrequest_binding post", binding: idp.POST, address: postURL},
		{options: both + "\nrequest_binding redirect", binding: idp.Redirect, address: r.idp.SSOURL},
		{options: byHand + "\nrequest_binding post", binding: idp.POST, address: postURL},
	} {
		r.load(config{global: "connection corp {\n" + c.options + "\n}"})
		request, err := r.browser().Start(appURL + "/")
		testenv.Must(t, err)
		testenv.Equal(t, "the binding with "+c.options, request.Binding, c.binding)
		testenv.Equal(t, "the destination with "+c.options, request.Destination, c.address)
	}
}

func TestRequestBindingMustBeOnOffer(t *testing.T) {
	r := start(t, config{connection: "request_binding redirect"})
	testenv.ErrorHas(t, r.tryLoad(config{connection: "request_binding post"}), "remove `request_binding`")
	r.signedIn()
}
