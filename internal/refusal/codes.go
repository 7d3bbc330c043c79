package refusal

import (
	"maps"
	"slices"
)

// Code is the stable name of a refusal. Released codes never change.
type Code string

// The codes. The catalog below says what each means.
const (
	LoginRequired Code = "login_required"
	InvalidToken  Code = "invalid_token"

	MalformedResponse Code = "malformed_response"
	TooLarge          Code = "too_large"
	UnknownHost       Code = "unknown_host"
	BadRequest        Code = "bad_request"
	NotFound          Code = "not_found"
	MethodNotAllowed  Code = "method_not_allowed"
	UnknownConnection Code = "unknown_connection"
	SessionConflict   Code = "session_conflict"

	InvalidSignature     Code = "invalid_signature"
	WeakCrypto           Code = "weak_crypto"
	CannotDecrypt        Code = "cannot_decrypt"
	EncryptionRequired   Code = "encryption_required"
	WrongIssuer          Code = "wrong_issuer"
	WrongAudience        Code = "wrong_audience"
	WrongRecipient       Code = "wrong_recipient"
	Expired              Code = "expired"
	NotYetValid          Code = "not_yet_valid"
	Replayed             Code = "replayed"
	UnknownRequest       Code = "unknown_request"
	Unsolicited          Code = "unsolicited"
	IdPError             Code = "idp_error"
	UnstableNameID       Code = "unstable_name_id"
	IdPChanged           Code = "idp_changed"
	Deactivated          Code = "deactivated"
	NotProvisioned       Code = "not_provisioned"
	NameIDFormatChanged  Code = "name_id_format_changed"
	EmailDomain          Code = "email_domain"
	GroupOverage         Code = "group_overage"
	ConnectionOverridden Code = "connection_overridden"
	StepUpFailed         Code = "step_up_failed"

	NoGrants          Code = "no_grants"
	MalformedGrant    Code = "malformed_grant"
	AttributeCase     Code = "attribute_case"
	UnknownGroup      Code = "unknown_group"
	UnknownPolicy     Code = "unknown_policy"
	ConflictingGrants Code = "conflicting_grants"

	NoAccess           Code = "no_access"
	Forbidden          Code = "forbidden"
	OrgRequired        Code = "org_required"
	TokenNotAuthorized Code = "token_not_authorized"
	CrossSite          Code = "cross_site"
	UntrustedProxy     Code = "untrusted_proxy"

	Busy             Code = "busy"
	Internal         Code = "internal_error"
	IdPUnavailable   Code = "idp_unavailable"
	StoreUnavailable Code = "store_unavailable"
	KeyMismatch      Code = "key_mismatch"
)

// entry describes a code.
type entry struct {
	status         int    // HTTP
	title, message string // for the visitor
	remedy         string // for the operator
}

const (
	titleLogin       = "Sign-in did not work"
	titleAccess      = "You don’t have access"
	titleUnavailable = "Temporarily unavailable"
	titleBadRequest  = "This request cannot be served"

	messageMismatch  = "This site and your identity provider are not set up to match."
	messageBadGrants = "Your identity provider describes your access in a way this site cannot accept."
)

var catalog = map[Code]entry{
	LoginRequired: {
		status:  401,
		title:   "Sign in to continue",
		message: "You need to sign in.",
		remedy:  "Open login_url in a browser. Scripts can use an access token.",
	},
	InvalidToken: {
		status:  401,
		title:   "Invalid token",
		message: "The token is unknown, expired or revoked.",
		remedy:  "Create a new access token, or present a current JWT.",
	},

	MalformedResponse: {
		status:  400,
		title:   titleLogin,
		message: "The message from the identity provider could not be read.",
		remedy:  "Have the IdP post one SAML 2.0 Response with one assertion. Run `caddy saml explain` on a capture.",
	},
	TooLarge: {
		status:  413,
		title:   titleBadRequest,
		message: "The request is larger than this site accepts.",
		remedy:  "Have the IdP send only the attributes and groups that the apps need.",
	},
	UnknownHost: {
		status:  400,
		title:   titleBadRequest,
		message: "Sign-in is not set up for this host name.",
		remedy: "If visitors use that name, add it to `origins`. Otherwise a load balancer has replaced the Host " +
			"header: have it pass the original (in nginx, `proxy_set_header Host $http_host;`), or put the site's " +
			"directives in a `route` that begins with `request_header Host NAME`, with the name that visitors use.",
	},
	BadRequest: {
		status:  400,
		title:   titleBadRequest,
		message: "The request is not valid.",
		remedy:  "Correct the value that the message names.",
	},
	NotFound: {
		status:  404,
		title:   "Not found",
		message: "There is nothing at this address.",
		remedy:  "Check the path and `path_prefix`. Connection names are case-sensitive.",
	},
	MethodNotAllowed: {
		status:  405,
		title:   titleBadRequest,
		message: "This address cannot be used that way.",
		remedy:  "Use a method from the Allow header. The IdP must use the HTTP-POST binding for the ACS.",
	},
	UnknownConnection: {
		status:  400,
		title:   "Sign in",
		message: "No sign-in is set up for that address or organization.",
		remedy:  "Add the domain to a connection's `email_domains`, or link to the login with `connection` or `org`.",
	},
	SessionConflict: {
		status:  409,
		title:   "Switch account?",
		message: "This browser is signed in as someone else.",
		remedy:  "None: the visitor confirms or declines the switch.",
	},

	InvalidSignature: {
		status:  403,
		title:   titleLogin,
		message: "The answer from your identity provider could not be verified.",
		remedy: "Have the IdP sign the response or the assertion, " +
			"and make sure its current certificate is in the metadata.",
	},
	WeakCrypto: {
		status:  403,
		title:   titleLogin,
		message: "Your identity provider uses cryptography that is too weak for this site.",
		remedy:  "Switch the IdP to SHA-256 and an RSA key of 2048 bits or more, or set `allow_weak_crypto`.",
	},
	CannotDecrypt: {
		status:  403,
		title:   titleLogin,
		message: "The answer from your identity provider could not be decrypted.",
		remedy: "If there are several replicas, give them all the same `key_pair`. " +
			"Give the IdP the certificate from `caddy saml metadata`, and have it use AES with RSA-OAEP.",
	},
	EncryptionRequired: {
		status:  403,
		title:   titleLogin,
		message: messageMismatch,
		remedy:  "Turn on assertion encryption at the IdP, or remove `require_encryption`.",
	},
	WrongIssuer: {
		status:  403,
		title:   titleLogin,
		message: messageMismatch,
		remedy:  "Use the metadata of the IdP application that posts to this connection.",
	},
	WrongAudience: {
		status:  403,
		title:   titleLogin,
		message: messageMismatch,
		remedy: "Enter the entity ID from `caddy saml check` as the audience at the IdP, " +
			"or set `entity_id` to what it sends.",
	},
	WrongRecipient: {
		status:  403,
		title:   titleLogin,
		message: messageMismatch,
		remedy:  "Enter the ACS URL from `caddy saml check` at the IdP, or set `acs_url` to what it sends.",
	},
	Expired: {
		status:  403,
		title:   titleLogin,
		message: "The sign-in has expired. Please try again.",
		remedy:  "If fresh logins fail, correct the clock here or at the IdP, or raise `clock_skew`.",
	},
	NotYetValid: {
		status:  403,
		title:   titleLogin,
		message: "The clocks of this site and your identity provider disagree.",
		remedy:  "Correct the clock here or at the IdP, or raise `clock_skew`.",
	},
	Replayed: {
		status:  403,
		title:   titleLogin,
		message: "This sign-in was already used, or has expired. Please start again.",
		remedy:  "None if the visitor went back or reloaded. Otherwise someone is resending captured messages.",
	},
	UnknownRequest: {
		status: 403,
		title:  titleLogin,
		message: "This sign-in was not started in this browser, or it took too long. " +
			"Allow cookies for this site and try again.",
		remedy: "The visitor must allow cookies and finish within an hour, in the browser that began.",
	},
	Unsolicited: {
		status:  403,
		title:   titleLogin,
		message: "Sign-in has to start at this site, not at your identity provider.",
		remedy:  "Set `idp_initiated` to `accept` or `restart` to support tiles.",
	},
	IdPError: {
		status:  403,
		title:   titleLogin,
		message: "Your identity provider did not sign you in.",
		remedy:  "Look up the status in the IdP's log. Most often the user is not assigned to the application.",
	},
	UnstableNameID: {
		status:  403,
		title:   titleLogin,
		message: "Your identity provider did not send a lasting identifier for you.",
		remedy: "Have the IdP send a persistent or e-mail NameID, " +
			"or set `subject_attribute` to an attribute that never changes.",
	},
	IdPChanged: {
		status:  403,
		title:   titleLogin,
		message: "This site has been pointed at another identity provider, and its operator has yet to confirm that.",
		remedy:  "Undo the change, or confirm it with `accept_idp` in the connection.",
	},
	Deactivated: {
		status:  403,
		title:   titleLogin,
		message: "Your account has been deactivated.",
		remedy:  "If that is not meant, reactivate the user at the IdP, or assign them to the application again.",
	},
	NotProvisioned: {
		status:  403,
		title:   titleLogin,
		message: "Your account has not been set up here yet.",
		remedy: "Assign the user to the application at the IdP and let it provision them. " +
			"Check that `match` names the value that is their X-User.",
	},
	NameIDFormatChanged: {
		status:  403,
		title:   titleLogin,
		message: "Your identity provider has changed how it identifies people.",
		remedy:  "Undo the change at the IdP, or confirm it with `accept_name_id_format` in the connection.",
	},
	EmailDomain: {
		status:  403,
		title:   titleLogin,
		message: "Your e-mail address cannot be used with this identity provider.",
		remedy:  "Add the domain to `email_domains`, or correct the address at the IdP.",
	},
	GroupOverage: {
		status:  403,
		title:   titleLogin,
		message: "You are in more groups than your identity provider will send.",
		remedy: "In Entra ID, send only the groups assigned to the application, " +
			"use app roles, or provision groups with `scim`.",
	},
	ConnectionOverridden: {
		status:  403,
		title:   "Sign-in has moved",
		message: "Your organization now signs in another way.",
		remedy:  "Remove the old tile at the IdP, or change the enterprise's `mode`.",
	},
	StepUpFailed: {
		status:  403,
		title:   titleLogin,
		message: "This page needs a more recent or stronger sign-in than your identity provider gave.",
		remedy:  "Have the IdP honor ForceAuthn and the requested class, or change `max_auth_age` or `authn_context`.",
	},

	NoGrants: {
		status:  403,
		title:   titleAccess,
		message: "You signed in, but you have not been given access to anything here.",
		remedy: "For ordinary directory groups, write `groups` in place of `map groups`. " +
			"Otherwise give the user a role at the IdP. `caddy saml explain` shows how the attributes were read.",
	},
	MalformedGrant: {
		status:  403,
		title:   titleLogin,
		message: messageBadGrants,
		remedy:  "Correct the attribute value at the IdP.",
	},
	AttributeCase: {
		status:  403,
		title:   titleLogin,
		message: messageBadGrants,
		remedy:  "Correct the spelling at the IdP, or set `ignore_case`.",
	},
	UnknownGroup: {
		status:  403,
		title:   titleLogin,
		message: messageBadGrants,
		remedy:  "Declare the `group` in its `organization`, or remove it at the IdP.",
	},
	UnknownPolicy: {
		status:  403,
		title:   titleLogin,
		message: messageBadGrants,
		remedy:  "Add the policy to the account's `policies`, or remove it at the IdP.",
	},
	ConflictingGrants: {
		status:  403,
		title:   titleLogin,
		message: messageBadGrants,
		remedy:  "Send AccAndRole or AccAndPolicyIds for an account, not both.",
	},

	NoAccess: {
		status:  403,
		title:   titleAccess,
		message: "Your account has no access to this organization or account.",
		remedy:  "Grant a role there, and check that the connection's `organizations` include it.",
	},
	Forbidden: {
		status:  403,
		title:   titleAccess,
		message: "Your account is not allowed to do this.",
		remedy:  "Grant what the route's `require` asks for.",
	},
	OrgRequired: {
		status:  403,
		title:   "Choose an organization",
		message: "It is not clear which organization you want.",
		remedy:  "Choose one on the account page, set `org` on the route, or have the IdP send one as RelayState.",
	},
	TokenNotAuthorized: {
		status:  403,
		title:   titleAccess,
		message: "This token is not authorized for this organization.",
		remedy:  "The token's owner opens authorize_url and signs in to the organization.",
	},
	CrossSite: {
		status:  403,
		title:   titleBadRequest,
		message: "This change was requested by another site.",
		remedy:  "Submit the form from this site's own page.",
	},
	UntrustedProxy: {
		status:  403,
		title:   titleBadRequest,
		message: "This check was not asked for by a trusted proxy.",
		remedy: "Add the proxy's address to the server's `trusted_proxies`, " +
			"and have it send X-Forwarded-Host, -Uri and -Method.",
	},

	Busy: {
		status:  429,
		title:   titleUnavailable,
		message: "Too many sign-ins are under way. Please try again in a moment.",
		remedy:  "If it lasts, rate-limit the ACS or add nodes.",
	},
	Internal: {
		status:  500,
		title:   titleUnavailable,
		message: "Something went wrong on this site.",
		remedy:  "Report the log line as a bug.",
	},
	IdPUnavailable: {
		status:  503,
		title:   titleUnavailable,
		message: "Your identity provider’s settings could not be loaded. Please try again shortly.",
		remedy:  "Run `caddy saml check` to see why the metadata does not load.",
	},
	StoreUnavailable: {
		status:  503,
		title:   titleUnavailable,
		message: "Sign-in is unavailable for the moment. Please try again shortly.",
		remedy:  "Check the file store's free disk space, or that Redis answers and is below its maxmemory.",
	},
	KeyMismatch: {
		status:  503,
		title:   titleUnavailable,
		message: "Sign-in is unavailable for the moment. Please try again shortly.",
		remedy:  "Give every node the same `key_pair`, or the same Caddy `storage`.",
	},
}

// Codes lists every code in alphabetical order.
func Codes() []Code { return slices.Sorted(maps.Keys(catalog)) }

// Status is the code's HTTP status.
func (c Code) Status() int { return catalog[c].status }

// Title heads the code's page.
func (c Code) Title() string { return catalog[c].title }
