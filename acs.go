package caddysaml

import (
	"cmp"
	"fmt"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/sso"
)

// acs is the assertion consumer service. It takes the IdP's post through: limit, verify, map, store, redirect.
// The protocol's steps are those of sso.Response. What the login means for a person's access is decided here.
type acs struct {
	// console is nil if it is off.
	console *console.Config
	audit   audit.Log
	log     *zap.Logger
}

// serve takes the IdP's post. Unless it returns a refusal, it has answered with a redirect.
func (a *acs) serve(response *sso.Response) error {
	if err := response.Verify(); err != nil {
		return err
	}
	if response.IsRestart() {
		return response.Restart()
	}
	login, err := response.Map()
	if err != nil {
		return a.refuse(response, login, err)
	}
	code, err := a.store(response, login)
	if err != nil {
		return a.refuse(response, login, err)
	}
	return response.HandOff(code)
}

// store uses up the assertion, replaces the subject's grants, and returns the hand-off code.
// It refuses a person to whom nothing is then open. Their other sessions lose the old grants all the same.
func (a *acs) store(response *sso.Response, login *sso.MappedLogin) (code string, err error) {
	accepted, err := response.Accept(login)
	if err != nil {
		return "", err
	}
	a.audit.GrantChange(&response.Connection.Rules, &accepted.Before, &accepted.After, login.Profile.Issued)
	if len(login.Warnings) > 0 {
		a.log.Warn("login has warnings",
			zap.String("subject", login.Profile.Subject()), zap.Strings("warnings", login.Warnings))
	}

	person := accepted.Person
	if a.console != nil {
		// An invitation may give them more than the IdP has.
		person, err = response.Console(a.console).Welcome(response.R.Context(), person)
		if err != nil {
			return "", err
		}
	}
	if err := checkAdmitted(response, login, person); err != nil {
		return "", err
	}
	return accepted.Code, response.RecordFormat()
}

// checkAdmitted refuses a person who is no account owner, and to whom nothing is open.
func checkAdmitted(response *sso.Response, login *sso.MappedLogin, person *rights.Standing) error {
	if response.Directory().Admits(person, login.Profile.Org) {
		return nil
	}
	if response.Connection.Rules.Provided != "" {
		warning := fmt.Sprintf("groups come from SCIM, which has %.300q", person.Provision.Groups)
		login.Warnings = append(login.Warnings, warning)
	}
	return login.NoGrants(&response.Connection.Rules)
}

// refuse returns why, or the store's error if it fails. It writes no answer. First it stores any NO_ACCESS grant in
// the refused login: the IdP has signed that all the same, and it must reach the person's other sessions.
func (a *acs) refuse(response *sso.Response, login *sso.MappedLogin, why error) error {
	if login.Profile.User == "" {
		return why
	}
	added, err := response.Records.Logins.Deny(response.R.Context(), response.Assertion.Issuer, login.Profile)
	a.audit.Denied(login.Profile.Subject(), added)
	return cmp.Or(err, why)
}
