package idp

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
)

// service is an endpoint as metadata lists it (SAML Metadata §2.2.2).
type service struct {
	Binding          string `xml:"Binding,attr"`
	Location         string `xml:"Location,attr"`
	ResponseLocation string `xml:"ResponseLocation,attr"`
}

// withBinding returns the SSO services that have the binding, or all of them if that is "".
func withBinding(sso []service, binding string) ([]service, error) {
	if binding == "" || len(sso) == 0 {
		return sso, nil
	}
	hasAnother := func(s service) bool { return strings.TrimSpace(s.Binding) != binding }
	kept := slices.DeleteFunc(slices.Clone(sso), hasAnother)
	if len(kept) == 0 {
		return nil, fmt.Errorf("the metadata has no SSO endpoint (SingleSignOnService) with the binding %s; "+
			"turn that on at the IdP, or remove `request_binding`", binding)
	}
	return kept, nil
}

// setEndpoints sets m.SSO and m.SLO, and warns of each better one that cannot be used.
func (m *Metadata) setEndpoints(sso, slo []service) error {
	if len(sso) == 0 {
		return errors.New("the metadata has no SSO endpoint (SingleSignOnService), so no login can start; " +
			"export it again with one, or use an `idp` block with `sso_url`")
	}
	var skipped error
	m.SSO, skipped = choose(sso)
	if m.SSO.URL == "" {
		return fmt.Errorf("the metadata has no usable SSO endpoint (SingleSignOnService): %w; "+
			"correct it at the IdP, or use an `idp` block with `sso_url`", skipped)
	}
	if skipped != nil {
		m.warn("a SingleSignOnService is skipped: %v", skipped)
	}
	if len(slo) == 0 {
		return nil
	}
	m.SLO, skipped = choose(slo)
	if skipped != nil {
		m.warn("a SingleLogoutService is skipped: %v", skipped)
	}
	return nil
}

// choose returns the first usable service with the Redirect binding, or else with POST, or else zero.
// skipped says why an earlier choice could not be used. services must not be empty.
func choose(services []service) (best Endpoint, skipped error) {
	for _, binding := range []string{Redirect, POST} {
		for _, s := range services {
			if strings.TrimSpace(s.Binding) != binding {
				continue
			}
			location := strings.TrimSpace(s.Location)
			response := cmp.Or(strings.TrimSpace(s.ResponseLocation), location)
			err := cmp.Or(checkEndpoint(location), checkEndpoint(response))
			if err == nil {
				return Endpoint{Binding: binding, URL: location, ResponseURL: response}, skipped
			}
			skipped = cmp.Or(skipped, err)
		}
	}
	return Endpoint{}, cmp.Or(skipped,
		fmt.Errorf("the binding is %.100q, not HTTP-Redirect or HTTP-POST", services[0].Binding))
}

// checkEndpoint keeps javascript: and the like out of redirects and form actions.
func checkEndpoint(location string) error {
	u, err := url.Parse(location)
	if err != nil || (u.Scheme != "https" && u.Scheme != "http") || u.Hostname() == "" {
		return fmt.Errorf("%.200q is not an http(s) URL", location)
	}
	return nil
}
