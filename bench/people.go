package main

import (
	"fmt"

	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// The site that every server believes it serves. The name is never resolved.
const (
	host   = "app.bench.test"
	origin = "https://" + host
)

// tenant is a connection with its own IdP and one organization.
type tenant int

func (t tenant) connection() string   { return fmt.Sprintf("idp%04d", t) }
func (t tenant) org() string          { return fmt.Sprintf("org%04d", t) }
func (t tenant) metadataFile() string { return t.connection() + ".xml" }

func (t tenant) entityID() string { return "https://" + t.connection() + ".bench.test/metadata" }

func (t tenant) idp() *testidp.IdP {
	return testidp.New(t.entityID(), "https://"+t.connection()+".bench.test/sso")
}

// user numbers a person. Everyone's headers have the same size.
type user int

func (u user) email() string { return fmt.Sprintf("user%07d@example.com", u) }
func (u user) name() string  { return fmt.Sprintf("Sample Person %07d", u) }

// attributes are an address, a name, a role and five groups, and then the extra groups.
func (u user) attributes(t tenant, extra []string) []testidp.Attribute {
	team := fmt.Sprintf("team-%03d", u%1000)
	groups := append([]string{"admin", "engineering", "everyone", "on-call", "vpn-users", team}, extra...)
	for i, group := range groups {
		groups[i] = t.org() + ":" + group
	}
	return []testidp.Attribute{
		{Name: "email", Values: []string{u.email()}},
		{Name: "displayName", Values: []string{u.name()}},
		{Name: "groups", Values: groups},
	}
}
