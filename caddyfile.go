package caddysaml

import (
	"errors"
	"strconv"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/dustin/go-humanize"

	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/syntax"
)

func init() { httpcaddyfile.RegisterGlobalOption("saml", parseGlobalOption) }

// parseGlobalOption reads the `saml` global option. The tables below are its syntax.
func parseGlobalOption(d *caddyfile.Dispenser, earlier any) (any, error) {
	d.Next()
	line := syntax.Read(d)
	if earlier != nil {
		return nil, line.Errorf("the saml option is repeated; merge the blocks")
	}
	config := new(Config)
	if err := errors.Join(line.Check("saml { }"), line.Apply(configOptions(config)...)); err != nil {
		return nil, err
	}
	if _, err := config.check(); err != nil {
		return nil, atLine(line, err)
	}
	return httpcaddyfile.App{Name: "saml", Value: withRoomForCount(caddyconfig.JSON(config, nil))}, nil
}

// atLine adds the line of the option that err is about.
func atLine(block *syntax.Line, err error) error {
	if fault, ok := errors.AsType[*option.Error](err); ok {
		block = block.Find(fault.Path)
	}
	return block.Errorf("%w", err)
}

func configOptions(c *Config) []syntax.Option {
	return []syntax.Option{
		syntax.Text("url ORIGIN", &c.URL),
		syntax.List("origins ORIGIN...", &c.Origins),
		syntax.Text("path_prefix PATH", &c.PathPrefix),
		syntax.Each("key_pair CERT KEY", func(l *syntax.Line) error {
			c.KeyPairs = append(c.KeyPairs, KeyPair{Certificate: l.Args[0], Key: l.Args[1]})
			return nil
		}),
		syntax.Block("session", &c.Session, sessionOptions),
		syntax.Func("store file|redis [PATH|URL] { }", func(l *syntax.Line) error { return parseStore(l, c) }),
		syntax.Text("templates DIR", &c.Templates),
		syntax.Block("console", &c.Console, consoleOptions),
		syntax.Flag("list_connections", &c.ListConnections),
		syntax.Text("organization_url URL", &c.OrganizationURL),
		syntax.Text("logout_url URL", &c.LogoutURL),
		syntax.Named("connection NAME { }", &c.Connections, connectionOptions),
		syntax.Named("organization ID { }", &c.Organizations, organizationOptions),
		syntax.Named("enterprise NAME { }", &c.Enterprises, enterpriseOptions),
	}
}

func consoleOptions(c *Console) []syntax.Option {
	return []syntax.Option{
		syntax.Duration("token_lifetime", &c.TokenLifetime),
		syntax.Duration("max_token_lifetime", &c.MaxTokenLifetime),
		syntax.Duration("invitation_lifetime", &c.InvitationLifetime),
	}
}

func enterpriseOptions(e *Enterprise) []syntax.Option {
	return []syntax.Option{
		syntax.Text("connection NAME", &e.Connection),
		syntax.List("organizations ID...", &e.Organizations),
		syntax.Text("mode enforced|trial|disabled", &e.Mode),
	}
}

func sessionOptions(s *Session) []syntax.Option {
	return []syntax.Option{
		syntax.Duration("lifetime", &s.Lifetime),
		syntax.Duration("max_lifetime", &s.MaxLifetime),
		syntax.Duration("idle_timeout", &s.IdleTimeout),
		syntax.Text("cookie persistent|browser", &s.Cookie),
		syntax.Func("cache_size SIZE", func(l *syntax.Line) error {
			size, err := humanize.ParseBytes(l.Args[0])
			if err != nil || size < minCacheSize {
				return l.Errorf("cache_size %q is not a size of 1MiB or more; write it like 256MiB", l.Args[0])
			}
			s.CacheSize = size
			return nil
		}),
	}
}

// parseStore sets c.StoreRaw.
func parseStore(l *syntax.Line, c *Config) error {
	var module caddy.Module
	switch l.Args[0] {
	case "file":
		if len(l.Block) > 0 {
			return l.Errorf("store file takes no block; write `store file [PATH]`")
		}
		module = &FileStore{Path: l.Optional(1)}
	case "redis":
		if err := l.Check("store redis URL { }"); err != nil {
			return err
		}
		redis := &RedisStore{URL: l.Args[1]}
		if err := l.Apply(redisOptions(redis)...); err != nil {
			return err
		}
		module = redis
	default:
		return l.Errorf("%q is not a store; use file or redis", l.Args[0])
	}
	c.StoreRaw = caddyconfig.JSONModuleObject(module, "module", l.Args[0], nil)
	return nil
}

func redisOptions(s *RedisStore) []syntax.Option {
	return []syntax.Option{
		syntax.Text("username NAME", &s.Username),
		syntax.Text("password SECRET", &s.Password),
		syntax.Text("key_prefix PREFIX", &s.KeyPrefix),
		syntax.List("addresses HOST:PORT...", &s.Addresses),
		syntax.Text("sentinel MASTER", &s.Sentinel),
		syntax.Text("sentinel_username NAME", &s.SentinelUsername),
		syntax.Text("sentinel_password SECRET", &s.SentinelPassword),
		syntax.Flag("cluster", &s.Cluster),
		syntax.Text("tls_ca FILE", &s.TLSCA),
		syntax.Func("tls_client_auth CERT KEY", func(l *syntax.Line) error {
			s.TLSCertificate = l.Args[0]
			s.TLSKey = l.Args[1]
			return nil
		}),
	}
}

func connectionOptions(c *Connection) []syntax.Option {
	return []syntax.Option{
		syntax.Text("display_name TEXT", &c.DisplayName),
		syntax.Func("idp_metadata URL|FILE { }", func(l *syntax.Line) error {
			c.IdPMetadata = &IdPMetadata{Location: l.Args[0]}
			return l.Apply(idpMetadataOptions(c.IdPMetadata)...)
		}),
		syntax.Block("idp", &c.IdP, idpOptions),
		syntax.List("organizations ID...", &c.Organizations),
		syntax.List("email_domains DOMAIN...", &c.EmailDomains),
		syntax.Text("entity_id ID", &c.EntityID),
		syntax.Text("acs_url URL", &c.ACSURL),
		syntax.Text("slo_url URL", &c.SLOURL),
		syntax.Block("sp_metadata", &c.SPMetadata, spMetadataOptions),
		syntax.Text("name_id_format persistent|email", &c.NameIDFormat),
		syntax.Text("accept_name_id_format FORMAT", &c.AcceptNameIDFormat),
		syntax.Func("accept_idp ENTITY_ID same_people|new_people", func(l *syntax.Line) error {
			c.AcceptIdP = &AcceptIdP{EntityID: l.Args[0], People: l.Args[1]}
			return nil
		}),
		syntax.Flag("lowercase_user", &c.LowercaseUser),
		syntax.List("accept_name_qualifiers QUALIFIER [SP_QUALIFIER]", &c.AcceptNameQualifiers),
		syntax.Text("subject_attribute NAME", &c.SubjectAttribute),
		syntax.Text("email_attribute NAME", &c.EmailAttribute),
		syntax.Text("name_attribute NAME", &c.NameAttribute),
		syntax.Text("idp_initiated accept|restart|refuse", &c.IdPInitiated),
		syntax.Text("default_relay_state URL", &c.DefaultRelayState),
		syntax.Func("clock_skew DURATION", func(l *syntax.Line) error {
			skew, err := l.Duration()
			c.ClockSkew = new(caddy.Duration(skew))
			return err
		}),
		syntax.Flag("ignore_idp_expiry", &c.IgnoreIdPExpiry),
		syntax.Switch("sign_requests", &c.SignRequests),
		syntax.Switch("single_logout", &c.SingleLogout),
		syntax.Pairs("login_parameter NAME VALUE", &c.LoginParameters),
		syntax.Text("request_binding redirect|post", &c.RequestBinding),
		syntax.Flag("force_authn", &c.ForceAuthn),
		syntax.Flag("require_encryption", &c.RequireEncryption),
		syntax.Flag("allow_weak_crypto", &c.AllowWeakCrypto),
		syntax.List("owners EMAIL...", &c.Owners),
		syntax.Func("groups [ATTRIBUTE] { }", func(l *syntax.Line) error {
			c.Groups = &Groups{Attribute: l.Optional(0)}
			return l.Apply(groupsOptions(c.Groups)...)
		}),
		syntax.Block("scim", &c.SCIM, scimOptions),
		syntax.Each("map groups|org_account [ATTRIBUTE] { }", func(l *syntax.Line) error {
			m, err := parseMap(l)
			c.Maps = append(c.Maps, m)
			return err
		}),
	}
}

func idpMetadataOptions(m *IdPMetadata) []syntax.Option {
	return []syntax.Option{
		syntax.Text("entity_id ID", &m.EntityID),
		syntax.Text("signer CERT", &m.Signer),
	}
}

func idpOptions(i *IdP) []syntax.Option {
	return []syntax.Option{
		syntax.Text("entity_id ID", &i.EntityID),
		syntax.Text("sso_url URL", &i.SSOURL),
		syntax.Text("slo_url URL", &i.SLOURL),
		syntax.List("certificate FILE...", &i.Certificates),
	}
}

func groupsOptions(g *Groups) []syntax.Option {
	return []syntax.Option{
		syntax.Text("split SEPARATOR", &g.Split),
		aliasOption(&g.Aliases),
		syntax.Each("role NAME GROUP...", func(l *syntax.Line) error {
			g.Roles = append(g.Roles, Role{Name: l.Args[0], Groups: l.Args[1:]})
			return nil
		}),
	}
}

func spMetadataOptions(m *SPMetadata) []syntax.Option {
	return []syntax.Option{
		syntax.Text("subject_id subject-id|pairwise-id|any|none", &m.SubjectID),
		syntax.List("entity_categories URI...", &m.EntityCategories),
		syntax.List("requested_attributes NAME...", &m.RequestedAttributes),
		syntax.Named("ui LANGUAGE { }", &m.UI, spInfoOptions),
		syntax.Each("contact TYPE EMAIL [NAME]", func(l *syntax.Line) error {
			m.Contacts = append(m.Contacts, SPContact{Type: l.Args[0], Email: l.Args[1], Name: l.Optional(2)})
			return nil
		}),
	}
}

func spInfoOptions(ui *SPInfo) []syntax.Option {
	return []syntax.Option{
		syntax.Text("display_name TEXT", &ui.DisplayName),
		syntax.Text("description TEXT", &ui.Description),
		syntax.Text("information_url URL", &ui.InformationURL),
		syntax.Text("privacy_url URL", &ui.PrivacyURL),
		syntax.Func("logo URL WIDTH HEIGHT", func(l *syntax.Line) error {
			width, widthErr := strconv.Atoi(l.Args[1])
			height, heightErr := strconv.Atoi(l.Args[2])
			if widthErr != nil || heightErr != nil {
				return l.Errorf("the logo's size is not in pixels; write it like `logo URL 80 60`")
			}
			ui.LogoURL = l.Args[0]
			ui.LogoWidth = width
			ui.LogoHeight = height
			return nil
		}),
		syntax.Func("organization NAME URL", func(l *syntax.Line) error {
			ui.Organization = l.Args[0]
			ui.OrganizationURL = l.Args[1]
			return nil
		}),
	}
}

func scimOptions(s *SCIM) []syntax.Option {
	return []syntax.Option{
		syntax.Each("token SECRET", func(l *syntax.Line) error {
			s.Tokens = append(s.Tokens, l.Args[0])
			return nil
		}),
		syntax.Text("match userName|email|externalId", &s.Match),
		syntax.Flag("require_provisioned", &s.RequireProvisioned),
		syntax.Flag("groups", &s.Groups),
	}
}

func parseMap(l *syntax.Line) (Map, error) {
	switch {
	case l.Args[0] == "groups":
		g := &GroupsMap{Attribute: l.Optional(1)}
		return Map{Groups: g}, l.Apply(groupsMapOptions(g)...)
	case l.Args[0] == "org_account" && len(l.Args) == 1:
		o := new(OrgAccountMap)
		return Map{OrgAccount: o}, l.Apply(orgAccountOptions(o)...)
	}
	return Map{}, l.Errorf("map is used wrongly; write `map groups [ATTRIBUTE]` or `map org_account`")
}

func groupsMapOptions(g *GroupsMap) []syntax.Option {
	return []syntax.Option{
		syntax.List("roles ROLE...", &g.Roles),
		syntax.Text("split SEPARATOR", &g.Split),
		aliasOption(&g.Aliases),
	}
}

func aliasOption(to *[]Alias) syntax.Option {
	return syntax.Each("alias VALUE|~PATTERN RESULT", func(l *syntax.Line) error {
		*to = append(*to, Alias{From: l.Args[0], To: l.Args[1]})
		return nil
	})
}

func orgAccountOptions(o *OrgAccountMap) []syntax.Option {
	return []syntax.Option{
		syntax.Text("prefix TEXT", &o.Prefix),
		syntax.Flag("ignore_case", &o.IgnoreCase),
	}
}

func organizationOptions(o *Organization) []syntax.Option {
	return []syntax.Option{
		syntax.Text("display_name TEXT", &o.DisplayName),
		syntax.Named("account ID { }", &o.Accounts, policiesOptions),
		syntax.Named("group ID { }", &o.Groups, policiesOptions),
	}
}

func policiesOptions(p *Policies) []syntax.Option {
	return []syntax.Option{syntax.List("policies ID...", &p.Policies)}
}
