package pages

import (
	"net/url"
	"time"

	"github.com/caddysaml/caddy-saml/internal/web/form"
)

// The fields of these types are what custom templates use: add to them, but do not rename them.

func everyPage() []Page {
	return []Page{
		Error{}, Leave{}, Login{}, Confirm{}, SignedOut{}, Account{},
		Tokens{}, Members{}, Keep{}, Resume{}, Handover{},
	}
}

// Link is a labelled address.
type Link struct{ Label, URL string }

// Error explains a refusal.
type Error struct {
	Title, Message, Code, Reference string
	Links                           []Link
	// Parent lists the origins that may show the page, if it was asked for in a frame.
	Parent string
}

// Leave sends the browser on to an IdP: to URL, or with Form to post there.
type Leave struct {
	URL  string
	Form url.Values
	// FragmentURL, if set, is told the address's fragment first.
	FragmentURL string
	Logout      bool
}

// Keep has the browser keep a form through a login. Owners are the tags of those whose it may be.
type Keep struct {
	Form                     form.Kept
	Action, Owners, LoginURL string
}

// MemoryForKeep returns how many bytes it can take to render Keep for a form of that size, URL-encoded.
// Escaping makes up to five bytes of one, and the page is copied on its way.
func MemoryForKeep(size int) int { return 64<<10 + 16*size }

// Resume offers that form, if its owners include Tag.
type Resume struct{ User, Tag, FormURL string }

// Handover answers a program that tries a link before it gives that to the browser.
type Handover struct{ URL string }

// Login asks where to sign in.
type Login struct {
	Action string
	// Ask is whether to ask for an address or organization. Entered and Problem are of the last attempt.
	Ask              bool
	Entered, Problem string
	// Choices are offered by name.
	Choices []Choice
}

// Choice is one thing to pick.
type Choice struct {
	ID, Label string
	// Note is secondary text.
	Note    string
	Current bool
}

// Confirm asks before acting. Its form posts to Action.
type Confirm struct {
	Title, Message, Button, Action string
	Cancel                         Link
}

// SignedOut ends a logout. It starts no login by itself.
type SignedOut struct {
	// Partial is whether the user may still be signed in at an IdP.
	Partial  bool
	LoginURL string
}

// Nav says which of the user's pages exist.
type Nav struct{ Tokens, Members bool }

// Account is the user's page.
type Account struct {
	Nav
	Name string
	// Choosing is whether the user came here to pick an organization for ReturnTo.
	Choosing   bool
	ReturnTo   string
	Home       string
	Orgs       []Choice
	AnyOrg     bool
	Identities []Identity
	// OtherLogin is whether there are further connections to sign in with.
	OtherLogin          bool
	Sessions            []Session
	CanViewAs, AsTester bool
}

// Identity is one login of a session.
type Identity struct {
	User, Connection string
	Expires          time.Time
}

// Session is one of a user's browsers.
type Session struct {
	ID, Agent string
	Created   time.Time
	Current   bool
}

// Tokens lists a user's access tokens.
type Tokens struct {
	Nav
	Tokens []Token
	Orgs   []Choice
	// AnyOrg is whether the user may name an organization that is not in Orgs.
	AnyOrg        bool
	Days, MaxDays int
	// Secret is that of a token just made.
	Secret string
	// Once goes in the form as `once`, so that sending it again makes no second token.
	Once string
	// Authorize, if set, asks whether to authorize a token for an organization.
	Authorize *Authorize
}

// Token is one access token.
type Token struct {
	ID, Name string
	Orgs     []string
	Expires  time.Time
}

// Authorize is a token and the organization it is to work in.
type Authorize struct {
	Token Token
	Org   Choice
}

// Members is the console's page for one site, or with Site "" for all sites of a connection.
type Members struct {
	Nav
	Connection, Site, SiteName string
	// Scopes are the pages that the user may open.
	Scopes  []Link
	Members []Member
	// Roles are those that the user may give here.
	Roles                []string
	Invitations          []Invitation
	Proposals            []Proposal
	MayCreate, MayDecide bool
	// InvitationURL is that of an invitation just made.
	InvitationURL string
	// Search is what Members were searched for.
	// NextURL and FirstURL lead to other pages of them, if there are any.
	Search, NextURL, FirstURL string
}

// Member is a person and their roles.
type Member struct {
	Subject, Name, Email string
	Grants               []MemberGrant
	// SCIM is "provisioned", "deactivated", "not_provisioned" or "".
	SCIM string
	// DemotedBy is the owner who removed them as a site manager.
	DemotedBy string
	// Gave is what they gave others as one. GaveMore is whether there is more than fits.
	Gave     []Gift
	GaveMore bool
	// Dormant is whether only their tokens still work here. MayCutOff is whether the user may stop those.
	Dormant, MayCutOff bool
}

// Gift is a role that a removed site manager gave.
type Gift struct {
	Subject, Who, Site, SiteName, Role string
	MayWithdraw                        bool
}

// MemberGrant is a role and where it came from.
type MemberGrant struct {
	Role, Origin        string
	Global, MayWithdraw bool
	// NotIn names the sites at which a global role has been taken away.
	NotIn []string
}

// Invitation is a role that waits for an address.
type Invitation struct {
	ID, Email, Role, By string
	Expires             time.Time
	MayWithdraw         bool
}

// Proposal is a promotion that waits for an owner.
type Proposal struct{ ID, Who, By string }

func (Keep) file() string      { return "keep.html" }
func (Resume) file() string    { return "resume.html" }
func (Handover) file() string  { return "handover.html" }
func (Error) file() string     { return "error.html" }
func (Leave) file() string     { return "leave.html" }
func (Login) file() string     { return "login.html" }
func (Confirm) file() string   { return "confirm.html" }
func (SignedOut) file() string { return "signed-out.html" }
func (Account) file() string   { return "account.html" }
func (Tokens) file() string    { return "tokens.html" }
func (Members) file() string   { return "members.html" }
