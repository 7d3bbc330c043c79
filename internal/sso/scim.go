package sso

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/keys/secret"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/resource"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/scim"
)

var scimMatches = map[string]string{"userName": resource.UserName, "email": resource.Emails, "externalId": resource.ExternalID}

// SetSCIM takes the options of `scim`. It follows the connection's maps.
func (c *Connection) SetSCIM(tokens []string, match string, required, groups bool) error {
	c.scimSecrets, c.SCIM = tokens, people.Provisioning{Match: scimMatches[cmp.Or(match, "userName")], Required: required}
	switch {
	case len(tokens) == 0:
		return errors.New("it needs a token; make one with `openssl rand -hex 32`")
	case c.SCIM.Match == "":
		return option.Bad("match", "%q is not a choice; use userName, email or externalId", match)
	case groups && !c.Rules.TakeProvided():
		return option.Bad("groups", "nothing would read them; add `groups` or `map groups` to the connection")
	}
	for _, token := range tokens {
		if _, err := scim.NewToken(token); err != nil && !strings.Contains(token, "{") {
			return option.Within("token", err)
		}
	}
	return nil
}

// SCIMURL is the base URL of a connection's SCIM service, or "" if it has none.
func (s *Setup) SCIMURL(c *Connection) string {
	if c.SCIM.Match == "" {
		return ""
	}
	return s.URL(s.Hub, c.Name+"/"+scim.Path)
}

// ReadSCIMTokens fills in each connection's scimTokens, from the environment and files too.
func (s *Setup) ReadSCIMTokens() error {
	owners := map[scim.Token]string{}
	for _, name := range s.Names() {
		c := s.Connections[name]
		c.scimTokens = nil
		for i, text := range c.scimSecrets {
			var token scim.Token
			text, err := secret.Expand(text)
			if err == nil {
				token, err = scim.NewToken(text)
			}
			if other := owners[token]; err == nil && other != "" && other != name {
				err = fmt.Errorf("connection %q has it too; give each its own", other)
			}
			if err != nil {
				return fmt.Errorf("connection %s: scim: token %d: %w", name, i+1, err)
			}
			owners[token], c.scimTokens = name, append(c.scimTokens, token)
		}
	}
	return nil
}

// newSCIM returns the services, by connection.
func newSCIM(s *Setup, p Parts) map[string]*scim.Service {
	services := map[string]*scim.Service{}
	for name, c := range s.Connections {
		if url, log := s.SCIMURL(c), p.Refuser.Audit; url != "" {
			holdings := scim.Holdings{Connection: name, Records: p.Records, Directory: s.Directory, Log: log}
			services[name] = scim.New(scim.Endpoint{Connection: name, URL: url, Tokens: c.scimTokens}, p.Records.Ledger(name), holdings, log)
		}
	}
	return services
}
