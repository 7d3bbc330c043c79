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

	// Further protected origins. In `https://*.example.com`, `*` is one label. Default: none.
	Origins []string `json:"origins,omitempty"`

	// Where the endpoints are served. Default: `/saml`.
	PathPrefix string `json:"path_prefix,omitempty"`

	// RSA key pairs of 2048 bits or more. The first signs; all decrypt and are published in our metadata.
	// Default: one that is generated and kept in Caddy's storage.
	KeyPairs []KeyPair `json:"key_pairs,omitempty"`

	// How long sessions last, and how much memory caches them.
	Session *Session `json:"session,omitempty"`

	// Where sessions, tokens and stored grants are kept: the module `file` or `redis`.
	// Default: a file in Caddy's data directory.
	StoreRaw json.RawMessage `json:"store,omitempty" caddy:"namespace=saml.stores inline_key=module"`

	// A directory of files that replace built-in pages. Default: none.
	Templates string `json:"templates,omitempty"`

	// Turns on access tokens and delegated administration, even if it is empty. Default: off.
	Console *Console `json:"console,omitempty"`

	// Offers connections by name on the login page, where anyone can read them. Default: off.
	ListConnections bool `json:"list_connections,omitempty"`

	// Where choosing an organization leads: a path, or a URL on `url` or one of the `origins`.
	// `{org}` stands for its ID. Default: `/`.
	OrganizationURL string `json:"organization_url,omitempty"`

	// Where a logout ends: any URL, or a path on the host where it began. Default: a page of ours.
	LogoutURL string `json:"logout_url,omitempty"`

	// The applications at IdPs, by name. A name has up to 64 letters, digits, dots, dashes
	// and underscores, and is not `rescue`. At least one is required.
	Connections map[string]*Connection `json:"connections,omitempty"`

	// Organizations that have a display name, accounts or user groups, by ID. Others need no entry.
	Organizations map[string]*Organization `json:"organizations,omitempty"`

	// Sets of organizations that sign in through one connection, by name.
	Enterprises map[string]*Enterprise `json:"enterprises,omitempty"`
}

// KeyPair is a certificate and its key. Both may name the same file.
type KeyPair struct {
	// A certificate file, or a placeholder that gives a path or PEM. Required.
	Certificate string `json:"certificate"`

	// The private key, given like the certificate. Required.
	Key string `json:"key"`
}

// Session sets how long sessions last.
type Session struct {
	// The length of a session whose IdP sends no SessionNotOnOrAfter. Default: 12h.
	Lifetime caddy.Duration `json:"lifetime,omitempty"`

	// The longest session, whatever the IdP sends. Lowering it also ends older sessions. Default: 30d.
	MaxLifetime caddy.Duration `json:"max_lifetime,omitempty"`

	// Ends a session that makes no request for this long. Default: off.
	IdleTimeout caddy.Duration `json:"idle_timeout,omitempty"`

	// With `persistent`, the cookie lasts as long as its session. With `browser`, it also
	// ends when the browser closes. Default: `persistent`.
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
	// The life of a token whose owner names none. Default: 30d, or `max_token_lifetime` if that is less.
	TokenLifetime caddy.Duration `json:"token_lifetime,omitempty"`

	// The longest life of a token. Lowering it also ends older tokens. Default: 365d.
	MaxTokenLifetime caddy.Duration `json:"max_token_lifetime,omitempty"`

	// How long an invitation stays open. Default: 7d.
	InvitationLifetime caddy.Duration `json:"invitation_lifetime,omitempty"`
}

// Connection is one application at one IdP.
type Connection struct {
	// The name that people see. Default: the connection's name.
	DisplayName string `json:"display_name,omitempty"`

	// Where the IdP's metadata is. Give this or `idp`.
	IdPMetadata *IdPMetadata `json:"idp_metadata,omitempty"`

	// The IdP, described by hand. Give this or `idp_metadata`.
	IdP *IdP `json:"idp,omitempty"`

	// The organizations in which it may grant access, or `["*"]`. Default: `*` for the
	// only connection. Required otherwise, unless an enterprise names the connection.
	Organizations []string `json:"organizations,omitempty"`

	// The only domains in which it may assert e-mail addresses. Someone who types such an
	// address at the login page is sent to this connection. Default: any domain.
	EmailDomains []string `json:"email_domains,omitempty"`

	// Our entity ID. Default: URL/saml/NAME/metadata.
	EntityID string `json:"entity_id,omitempty"`

	// Our assertion consumer service, to which the IdP posts logins. Default: URL/saml/NAME/acs.
	ACSURL string `json:"acs_url,omitempty"`

	// Our single logout service. Default: URL/saml/NAME/slo.
	SLOURL string `json:"slo_url,omitempty"`

	// What our metadata says of the service, for a federation. Default: only keys and endpoints.
	SPMetadata *SPMetadata `json:"sp_metadata,omitempty"`

	// Requests and demands a NameID format: `persistent` or `email`. Default: neither.
	NameIDFormat string `json:"name_id_format,omitempty"`

	// Confirms that the IdP has changed to this NameID format: `persistent`, `email`, `unspecified` or a URN.
	AcceptNameIDFormat string `json:"accept_name_id_format,omitempty"`

	// Confirms that the connection's IdP is no longer the one that its people came from.
	AcceptIdP *AcceptIdP `json:"accept_idp,omitempty"`

	// Folds users to lower case, so that spellings which differ in case are one person. Default: off.
	LowercaseUser bool `json:"lowercase_user,omitempty"`

	// Confirms that the qualifiers of the IdP's NameIDs have changed, and that they mean the same people.
	// Give the new NameQualifier and, if there is one, the new SPNameQualifier.
	AcceptNameQualifiers []string `json:"accept_name_qualifiers,omitempty"`

	// Identifies users by this attribute, which must have exactly one value. Default: the NameID.
	SubjectAttribute string `json:"subject_attribute,omitempty"`

	// The attribute with the e-mail address. Default: the names that common IdPs use.
	EmailAttribute string `json:"email_attribute,omitempty"`

	// The attribute with the full name. Default: the names that common IdPs use.
	NameAttribute string `json:"name_attribute,omitempty"`

	// What a login that the IdP began leads to: `accept`, `restart` or `refuse`. `restart` answers it
	// with a login of our own. Default: `accept`.
	IdPInitiated string `json:"idp_initiated,omitempty"`

	// Where such a login lands without a deep link. Default: `/`, or the
	// organization chooser for an enterprise's connection.
	DefaultRelayState string `json:"default_relay_state,omitempty"`

	// How far the IdP's clock may be from ours. Default: 3m. At most 1h.
	ClockSkew *caddy.Duration `json:"clock_skew,omitempty"`

	// Uses the session `lifetime` even if the IdP sends SessionNotOnOrAfter. Default: off.
	IgnoreIdPExpiry bool `json:"ignore_idp_expiry,omitempty"`

	// Whether to sign AuthnRequests. Default: as the IdP's metadata asks.
	SignRequests *bool `json:"sign_requests,omitempty"`

	// Whether our logout also ends the session at the IdP. A logout that the IdP begins counts either way.
	// Default: true, if the IdP offers it.
	SingleLogout *bool `json:"single_logout,omitempty"`

	// Fixed query parameters, by name, for the address at which the IdP is asked for a login. Default: none.
	LoginParameters map[string]string `json:"login_parameters,omitempty"`

	// How AuthnRequests travel: `redirect` or `post`. The IdP's metadata must offer it.
	// Default: `redirect`, or `post` if that is all that it offers.
	RequestBinding string `json:"request_binding,omitempty"`

	// Has the IdP authenticate the user at every login, and refuses a login where it has not. Default: off.
	ForceAuthn bool `json:"force_authn,omitempty"`

	// Refuses assertions that are not encrypted. Default: off.
	RequireEncryption bool `json:"require_encryption,omitempty"`

	// Accepts SHA-1, and RSA keys under 2048 bits. Default: off.
	AllowWeakCrypto bool `json:"allow_weak_crypto,omitempty"`

	// The e-mail addresses of the account owners, for the console. Default: none.
	Owners []string `json:"owners,omitempty"`

	// Reads ordinary directory groups. Nobody needs one to enter. It cannot be combined with `maps`.
	Groups *Groups `json:"groups,omitempty"`

	// How attributes become grants. Default: none, so that each user may enter all the
	// connection's organizations, with no role.
	Maps []Map `json:"maps,omitempty"`

	// Lets the IdP provision and deactivate users, at URL/saml/NAME/scim/v2. Default: off.
	SCIM *SCIM `json:"scim,omitempty"`
}

// SCIM is a connection's SCIM 2.0 service.
type SCIM struct {
	// The bearer tokens that the IdP may send, of 32 characters or more. They take `{env.X}` and `{file.X}`.
	// At least one is required.
	Tokens []string `json:"tokens,omitempty"`

	// Which value of a provisioned user is their X-User: `userName`, `email` or `externalId`.
	// Default: `userName`.
	Match string `json:"match,omitempty"`

	// Refuses whoever has not been provisioned. Default: off.
	RequireProvisioned bool `json:"require_provisioned,omitempty"`

	// Uses provisioned groups in place of the assertion's groups attribute. Default: off.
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

	// Its logo. It needs a width and a height.
	LogoURL string `json:"logo_url,omitempty"`

	// The logo's size, in pixels.
	LogoWidth  int `json:"logo_width,omitempty"`
	LogoHeight int `json:"logo_height,omitempty"`

	// Who runs the service.
	Organization string `json:"organization,omitempty"`

	// Their web site.
	OrganizationURL string `json:"organization_url,omitempty"`
}

// SPContact is a person or a team.
type SPContact struct {
	// `technical`, `support`, `administrative`, `billing`, `security` or `other`. Required.
	Type string `json:"type"`

	// Their e-mail address. Required.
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
	// An https URL or a file. Takes `{env.X}` and `{file.X}`. Required.
	Location string `json:"location"`

	// Picks one IdP from an aggregate, which is a document that lists several.
	EntityID string `json:"entity_id,omitempty"`

	// A certificate file. The document must be signed with its key. Default: no signature is needed.
	Signer string `json:"signer,omitempty"`
}

// IdP describes an IdP that has no metadata. Both URLs take the Redirect binding,
// unless `request_binding` gives `sso_url` another.
type IdP struct {
	// The IdP's entity ID, which is the Issuer of its messages. Required.
	EntityID string `json:"entity_id"`

	// Where browsers are sent to sign in. Required.
	SSOURL string `json:"sso_url"`

	// Where browsers are sent to sign out. Default: none, so a logout leaves the IdP's session alone.
	SLOURL string `json:"slo_url,omitempty"`

	// Files with its signing certificates, as PEM, DER or bare base64. At least one is required.
	Certificates []string `json:"certificates"`
}

// Groups reads ordinary directory groups: every value is a group, as sent unless an alias renames it.
type Groups struct {
	// The attribute with the groups. Default: the names that common IdPs use.
	Attribute string `json:"attribute,omitempty"`

	// Splits values that the IdP joined with this text. Default: values are not split.
	Split string `json:"split,omitempty"`

	// Rename groups, before roles are given. A value that matches none stays as it is.
	Aliases []Alias `json:"aliases,omitempty"`

	// The roles that groups give, highest first. Default: none.
	Roles []Role `json:"roles,omitempty"`
}

// Role is given to whoever is in one of its groups.
type Role struct {
	// The role's name, as `require role` and the upstream see it. Required.
	Name string `json:"name"`

	// The groups that give it. At least one is required.
	Groups []string `json:"groups"`
}

// Map is one way of reading attributes. Set exactly one field.
type Map struct {
	// Reads grants such as `acme:admin` from one attribute.
	Groups *GroupsMap `json:"groups,omitempty"`

	// Reads roles, user groups and policies, in organizations and their accounts.
	OrgAccount *OrgAccountMap `json:"org_account,omitempty"`
}

// GroupsMap reads `ORGANIZATION:NAME`, which holds in one organization, and `NAME`, which holds in all.
type GroupsMap struct {
	// The attribute with the values. Default: `groups`.
	Attribute string `json:"attribute,omitempty"`

	// The names that are roles, highest first. Default: admin, account_manager, tester.
	Roles []string `json:"roles,omitempty"`

	// Splits values that the IdP joined with this text. Default: values are not split.
	Split string `json:"split,omitempty"`

	// Rewrite values. Once there is one, a value that matches none is a plain global group.
	Aliases []Alias `json:"aliases,omitempty"`
}

// Alias rewrites a value that the IdP sends.
type Alias struct {
	// The value, or a regular expression after `~`. Required.
	From string `json:"from"`

	// What it becomes. `${1}` stands for the expression's first group. Required.
	To string `json:"to"`
}

// OrgAccountMap reads OrgAndRole, Role, OrgAndUserGroups, AccAndRole and AccAndPolicyIds.
type OrgAccountMap struct {
	// What values begin with. Default: `SPOTINST`.
	Prefix string `json:"prefix,omitempty"`

	// Accepts attribute names and the prefix in any case. Default: off.
	IgnoreCase bool `json:"ignore_case,omitempty"`
}

// Organization declares what is inside an organization.
type Organization struct {
	// The name that people see. Default: its ID.
	DisplayName string `json:"display_name,omitempty"`

	// Its accounts, by ID. An account's ID is unique across organizations.
	Accounts map[string]*Policies `json:"accounts,omitempty"`

	// Its user groups, by ID.
	Groups map[string]*Policies `json:"groups,omitempty"`
}

// Policies are those that an account has, or that a user group brings.
type Policies struct {
	// The policies' IDs. Default: none.
	Policies []string `json:"policies,omitempty"`
}

// Enterprise puts several organizations under one connection.
type Enterprise struct {
	// The name of the connection. Required.
	Connection string `json:"connection"`

	// The IDs of its organizations. Each can be in only one enterprise. Required.
	Organizations []string `json:"organizations"`

	// With `enforced`, only this connection serves them. With `trial`, their own connections
	// do too, and get new logins. With `disabled`, only their own do. Default: `enforced`.
	Mode string `json:"mode,omitempty"`
}
