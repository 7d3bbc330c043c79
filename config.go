package caddysaml

import (
	"encoding/json"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"
)

// Config is the `saml` global option.
type Config struct {
	// The origin where IdPs post, as browsers see it. It must use https,
	// except on loopback and *.localhost. Required.
	URL string `json:"url,omitempty"`

	// Further protected origins. In `https://*.example.com`, `*` is one label.
	Origins []string `json:"origins,omitempty"`

	// Where the endpoints are served. Default: `/saml`.
	PathPrefix string `json:"path_prefix,omitempty"`

	// RSA key pairs. The first signs; all decrypt and are published.
	// Default: one that is generated and kept in Caddy's storage.
	KeyPairs []KeyPair `json:"key_pairs,omitempty"`

	// How long sessions last.
	Session *Session `json:"session,omitempty"`

	// Where sessions are kept. Default: a file in Caddy's data directory.
	StoreRaw json.RawMessage `json:"store,omitempty" caddy:"namespace=saml.stores inline_key=module"`

	// A directory of files that replace built-in pages.
	Templates string `json:"templates,omitempty"`

	// Turns on access tokens and delegated administration.
	Console *Console `json:"console,omitempty"`

	// Offers connections by name on the login page, where anyone can read them.
	ListConnections bool `json:"list_connections,omitempty"`

	// Where choosing an organization leads, with `{org}` for its ID. Default: `/`.
	OrganizationURL string `json:"organization_url,omitempty"`

	// Where a logout ends, in place of our last page: any URL, or a path on the host where it began.
	LogoutURL string `json:"logout_url,omitempty"`

	// The IdP applications, by name. At least one is required.
	Connections map[string]*Connection `json:"connections,omitempty"`

	// Organizations that have a display name, accounts or user groups, by ID.
	Organizations map[string]*Organization `json:"organizations,omitempty"`

	// Sets of organizations that sign in through one connection, by name.
	Enterprises map[string]*Enterprise `json:"enterprises,omitempty"`
}

// KeyPair is a certificate and its key. Each is a path, or a placeholder that gives a path or PEM.
type KeyPair struct {
	Certificate string `json:"certificate"`
	Key         string `json:"key"`
}

// Session sets how long sessions last.
type Session struct {
	// The length of a session whose IdP sends no SessionNotOnOrAfter. Default: 12h.
	Lifetime caddy.Duration `json:"lifetime,omitempty"`

	// The longest session, whatever the IdP sends. Default: 30d.
	MaxLifetime caddy.Duration `json:"max_lifetime,omitempty"`

	// Ends a session that makes no request for this long. Default: off.
	IdleTimeout caddy.Duration `json:"idle_timeout,omitempty"`

	// `persistent` (default): the cookie lasts as long as its session. `browser`: it also ends when the browser closes.
	Cookie string `json:"cookie,omitempty"`

	// The memory for sessions in use, in bytes. Less than 1 MiB is raised to that, with a warning. Default: 48 MiB.
	CacheSize uint64 `json:"cache_size,omitempty"`
}

const (
	defaultCacheSize = 48 << 20
	minCacheSize     = 1 << 20
)

// cacheSize returns the bytes to use. It logs a warning if that is more than was asked for.
func (s *Session) cacheSize(log *zap.Logger) uint64 {
	if s.CacheSize == 0 {
		return defaultCacheSize
	}
	if s.CacheSize < minCacheSize {
		log.Warn("cache_size is in bytes, and was raised to the least size, 1MiB; set it to 1048576 or more",
			zap.Uint64("cache_size", s.CacheSize))
		return minCacheSize
	}
	return s.CacheSize
}

// Console sets the limits of access tokens and invitations.
type Console struct {
	// The life of a token whose owner names none. Default: 30d.
	TokenLifetime caddy.Duration `json:"token_lifetime,omitempty"`

	// The longest life of a token. Default: 365d.
	MaxTokenLifetime caddy.Duration `json:"max_token_lifetime,omitempty"`

	// How long an invitation waits. Default: 7d.
	InvitationLifetime caddy.Duration `json:"invitation_lifetime,omitempty"`
}

// Connection is one application at one IdP.
type Connection struct {
	// The name that people see. Default: the connection's name.
	DisplayName string `json:"display_name,omitempty"`

	// Where the IdP's metadata is. Give this or `idp`.
	IdPMetadata *IdPMetadata `json:"idp_metadata,omitempty"`

	// The IdP, described by hand.
	IdP *IdP `json:"idp,omitempty"`

	// The organizations in which it may grant access, or `["*"]`. Default: `*` for the
	// only connection. Required otherwise, unless an enterprise names the connection.
	Organizations []string `json:"organizations,omitempty"`

	// The only domains in which it may assert addresses. They also route the e-mail prompt.
	EmailDomains []string `json:"email_domains,omitempty"`

	// Our entity ID. Default: URL/saml/NAME/metadata.
	EntityID string `json:"entity_id,omitempty"`

	// Our assertion consumer service. Default: URL/saml/NAME/acs.
	ACSURL string `json:"acs_url,omitempty"`

	// Our single logout service. Default: URL/saml/NAME/slo.
	SLOURL string `json:"slo_url,omitempty"`

	// What our metadata says of the service, for a federation.
	SPMetadata *SPMetadata `json:"sp_metadata,omitempty"`

	// Requests and demands a NameID format: `persistent` or `email`. Default: neither.
	NameIDFormat string `json:"name_id_format,omitempty"`

	// Confirms that the IdP has changed to this NameID format: `persistent`, `email`, `unspecified` or a URN.
	AcceptNameIDFormat string `json:"accept_name_id_format,omitempty"`

	// Confirms that the connection's IdP is no longer the one that its people came from.
	AcceptIdP *AcceptIdP `json:"accept_idp,omitempty"`

	// Folds users to lower case, so that spellings which differ in case are one person.
	LowercaseUser bool `json:"lowercase_user,omitempty"`

	// Confirms that NameIDs now have this NameQualifier and, if a second is given, SPNameQualifier, and mean the same people.
	AcceptNameQualifiers []string `json:"accept_name_qualifiers,omitempty"`

	// Identifies users by this attribute, in place of the NameID.
	SubjectAttribute string `json:"subject_attribute,omitempty"`

	// The attribute with the e-mail address. Default: the names that common IdPs use.
	EmailAttribute string `json:"email_attribute,omitempty"`

	// The attribute with the full name. Default: the names that common IdPs use.
	NameAttribute string `json:"name_attribute,omitempty"`

	// What a login that the IdP began leads to: `accept` (default), `restart` or `refuse`.
	IdPInitiated string `json:"idp_initiated,omitempty"`

	// Where such a login lands without a deep link. Default: `/`, or the
	// organization chooser for an enterprise's connection.
	DefaultRelayState string `json:"default_relay_state,omitempty"`

	// How far the IdP's clock may be from ours. Default: 3m. At most 1h.
	ClockSkew *caddy.Duration `json:"clock_skew,omitempty"`

	// Uses the session `lifetime` even if the IdP sends SessionNotOnOrAfter.
	IgnoreIdPExpiry bool `json:"ignore_idp_expiry,omitempty"`

	// Whether to sign AuthnRequests. Default: as the IdP's metadata asks.
	SignRequests *bool `json:"sign_requests,omitempty"`

	// Refuses assertions that are not encrypted.
	RequireEncryption bool `json:"require_encryption,omitempty"`

	// Accepts SHA-1, and RSA keys under 2048 bits.
	AllowWeakCrypto bool `json:"allow_weak_crypto,omitempty"`

	// The e-mail addresses of the account owners, for the console.
	Owners []string `json:"owners,omitempty"`

	// Reads ordinary directory groups. Nobody needs one to enter. Give this or `maps`.
	Groups *Groups `json:"groups,omitempty"`

	// How attributes become grants. With none, everything in reach is open, with no role.
	Maps []Map `json:"maps,omitempty"`

	// Lets the IdP provision and deactivate users, at URL/saml/NAME/scim/v2.
	SCIM *SCIM `json:"scim,omitempty"`
}

// SCIM is a connection's SCIM 2.0 service.
type SCIM struct {
	// The bearer tokens that the IdP may send, of 32 characters or more. They take {env.X} and {file.X}.
	Tokens []string `json:"tokens,omitempty"`

	// Which value of a provisioned user is their X-User: `userName` (default), `email` or `externalId`.
	Match string `json:"match,omitempty"`

	// Refuses whoever has not been provisioned.
	RequireProvisioned bool `json:"require_provisioned,omitempty"`

	// Has provisioned groups stand in for the groups attribute.
	Groups bool `json:"groups,omitempty"`
}

// SPMetadata is what our metadata says beyond keys and endpoints, for a federation that asks. It changes no check.
type SPMetadata struct {
	// The identifier that IdPs should release: `subject-id`, `pairwise-id`, `any` or `none`.
	SubjectID string `json:"subject_id,omitempty"`

	// The URIs of the entity categories that the service claims.
	EntityCategories []string `json:"entity_categories,omitempty"`

	// The attributes that IdPs should release. It needs a `ui`.
	RequestedAttributes []string `json:"requested_attributes,omitempty"`

	// What IdPs show of the service, by language, such as `en`.
	UI map[string]*SPInfo `json:"ui,omitempty"`

	// Whom a federation or an IdP can write to.
	Contacts []SPContact `json:"contacts,omitempty"`
}

// SPInfo describes the service in one language.
type SPInfo struct {
	// The name of the service. Required.
	DisplayName string `json:"display_name,omitempty"`

	// What the service is for.
	Description string `json:"description,omitempty"`

	// A page about the service.
	InformationURL string `json:"information_url,omitempty"`

	// Its privacy statement.
	PrivacyURL string `json:"privacy_url,omitempty"`

	// Its logo, and the logo's size in pixels.
	LogoURL    string `json:"logo_url,omitempty"`
	LogoWidth  int    `json:"logo_width,omitempty"`
	LogoHeight int    `json:"logo_height,omitempty"`

	// Who runs the service, and their site.
	Organization    string `json:"organization,omitempty"`
	OrganizationURL string `json:"organization_url,omitempty"`
}

// SPContact is a person or a team.
type SPContact struct {
	// `technical`, `support`, `administrative`, `billing`, `security` or `other`.
	Type string `json:"type"`

	// Their e-mail address.
	Email string `json:"email"`

	// Their name. Optional.
	Name string `json:"name,omitempty"`
}

// AcceptIdP confirms a change of a connection's IdP.
type AcceptIdP struct {
	// The entity ID of the new IdP. Required.
	EntityID string `json:"entity_id"`

	// `same_people` carries sessions, tokens and stored grants over. `new_people` erases them. Required.
	People string `json:"people"`
}

// IdPMetadata locates an IdP's metadata.
type IdPMetadata struct {
	// An https URL or a file. Takes `{env.X}` and `{file.X}`.
	Location string `json:"location"`

	// Picks one IdP from an aggregate.
	EntityID string `json:"entity_id,omitempty"`

	// A certificate file. The document must be signed with its key.
	Signer string `json:"signer,omitempty"`
}

// IdP describes an IdP that has no metadata. Both URLs take the Redirect binding.
type IdP struct {
	EntityID string `json:"entity_id"`
	SSOURL   string `json:"sso_url"`
	SLOURL   string `json:"slo_url,omitempty"`

	// Files with its signing certificates, as PEM, DER or bare base64.
	Certificates []string `json:"certificates"`
}

// Groups reads ordinary directory groups: every value is a group, exactly as sent.
type Groups struct {
	// Default: the names that common IdPs use.
	Attribute string `json:"attribute,omitempty"`

	// Splits values that the IdP joined with this text.
	Split string `json:"split,omitempty"`

	// Highest first.
	Roles []Role `json:"roles,omitempty"`
}

// Role is had by whoever is in one of its groups.
type Role struct {
	Name   string   `json:"name"`
	Groups []string `json:"groups"`
}

// Map is one way of reading attributes. Set exactly one field.
type Map struct {
	Groups     *GroupsMap     `json:"groups,omitempty"`
	OrgAccount *OrgAccountMap `json:"org_account,omitempty"`
}

// GroupsMap reads `SITE:NAME` and `NAME` values.
type GroupsMap struct {
	// Default: `groups`.
	Attribute string `json:"attribute,omitempty"`

	// The names that are roles, highest first. Default: admin, account_manager, tester.
	Roles []string `json:"roles,omitempty"`

	// Splits values that the IdP joined with this text.
	Split string `json:"split,omitempty"`

	// Rewrite values. Once there is one, a value that matches none is a plain global group.
	Aliases []Alias `json:"aliases,omitempty"`
}

// Alias rewrites a value. A From that begins with `~` is a regular expression, and To may use `${1}`.
type Alias struct {
	From string `json:"from"`
	To   string `json:"to"`
}

// OrgAccountMap reads OrgAndRole, Role, OrgAndUserGroups, AccAndRole and AccAndPolicyIds.
type OrgAccountMap struct {
	// What values begin with. Default: `SPOTINST`.
	Prefix string `json:"prefix,omitempty"`

	// Accepts attribute names and the prefix in any case.
	IgnoreCase bool `json:"ignore_case,omitempty"`
}

// Organization declares what is inside an organization.
type Organization struct {
	DisplayName string `json:"display_name,omitempty"`

	// Its accounts, by ID. An account's ID is unique across organizations.
	Accounts map[string]*Policies `json:"accounts,omitempty"`

	// Its user groups, by ID.
	Groups map[string]*Policies `json:"groups,omitempty"`
}

// Policies are those that an account has, or that a user group brings.
type Policies struct {
	Policies []string `json:"policies,omitempty"`
}

// Enterprise puts several organizations under one connection.
type Enterprise struct {
	Connection    string   `json:"connection"`
	Organizations []string `json:"organizations"`

	// `enforced` (default): only this connection serves them. `trial`: their own
	// connections do too, and get new logins. `disabled`: only their own do.
	Mode string `json:"mode,omitempty"`
}
