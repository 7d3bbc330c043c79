package console

import (
	"crypto/rand"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

const day = 24 * time.Hour

// submit runs the action that a page's form names in its `do` button. It offers a way back to here if that fails.
func submit(r *Request, here string, actions map[string]func() error) error {
	err := r.ParseForm()
	if err != nil {
		err = unreadable(err)
	} else if act := actions[r.PostForm.Get("do")]; act != nil && r.Method == http.MethodPost {
		err = act()
	} else {
		err = invalid("The form names no action.")
	}
	if err != nil {
		return refusal.From(err).Offer("", "Back", here)
	}
	return nil
}

func (c *Console) serveTokens(w http.ResponseWriter, r *Request) error {
	var secret string
	here := c.prefix + "/tokens"
	if r.Method != http.MethodGet {
		err := submit(r, here, map[string]func() error{
			"revoke":    func() error { return c.tokens.revoke(r, r.PostForm.Get("id")) },
			"authorize": func() error { return c.tokens.authorize(r, r.PostForm.Get("id"), r.PostForm.Get("org")) },
			"create": func() (err error) {
				secret, err = c.createFromForm(r)
				return err
			},
		})
		if err != nil {
			return err
		}
		if secret == "" {
			pages.Redirect(w, http.StatusSeeOther, here)
			return nil
		}
	}
	page, err := c.tokensPage(r)
	if err != nil {
		return err
	}
	page.Secret = secret
	return c.pages.Render(w, http.StatusOK, page)
}

// days rounds up, so that a limit of hours can still be asked for.
func days(d time.Duration) int { return int((d + day - 1) / day) }

// createFromForm returns "" for a form that has made its token.
func (c *Console) createFromForm(r *Request) (string, error) {
	n, err := strconv.Atoi(r.PostForm.Get("days"))
	if err != nil || n < 1 || n > days(c.tokens.limits.MaxToken) {
		return "", invalid("Give a number of days from 1 to %d.", days(c.tokens.limits.MaxToken))
	}
	in := tokenRequest{
		Name:      r.PostForm.Get("name"),
		ExpiresIn: int64(min(time.Duration(n)*day, c.tokens.limits.MaxToken) / time.Second),
	}
	for _, org := range r.PostForm["org"] {
		org = strings.TrimSpace(org)
		if org != "" {
			in.Organizations = append(in.Organizations, org)
		}
	}
	// Reloading the page that shows a token posts its form again. Each of our forms has its own `once`.
	// One from a custom template may lack that, and then counts as a repeat only while its token lives.
	in.form = record.Digest(r.Caller.Principals[0].Subject + " " + r.PostForm.Encode())
	held, err := c.tokens.list(r)
	if err != nil || slices.ContainsFunc(held, func(t people.Token) bool { return t.Form == in.form }) {
		return "", err
	}
	if r.PostForm.Get("once") != "" {
		in.uses = []people.Once{
			{
				Name:  "form " + in.form,
				Until: c.tokens.now().Add(day),
				Again: refusal.New(refusal.Replayed, "the form has been sent"),
			},
		}
	}
	info, err := c.tokens.create(r, in)
	if refusal.CodeOf(err) == refusal.Replayed {
		return "", nil
	}
	return info.Token, err
}

func (c *Console) tokensPage(r *Request) (pages.Tokens, error) {
	page := pages.Tokens{
		Nav:     c.Nav(r.Caller),
		Days:    days(c.tokens.limits.Token),
		MaxDays: days(c.tokens.limits.MaxToken),
		Once:    rand.Text(),
	}
	held, err := c.tokens.list(r)
	if err != nil {
		return page, err
	}
	for _, t := range held {
		page.Tokens = append(page.Tokens, c.tokenRow(t))
	}
	created, err := c.CreatedSites(r.Context(), r.Caller)
	if err != nil {
		return page, err
	}
	orgs := c.directory.Choices(r.Caller, created)
	for _, org := range orgs {
		page.Orgs = append(page.Orgs,
			pages.Choice{ID: org, Label: c.directory.Catalog.DisplayName(org), Current: len(orgs) == 1})
	}
	page.AnyOrg = len(orgs) == 0 || slices.ContainsFunc(r.Caller.Principals, (*access.Principal).OpensEverything)

	if query := r.URL.Query(); query.Get("org") != "" && query.Has("authorize") {
		org := query.Get("org")
		t, err := c.tokens.own(r, query.Get("authorize"))
		if err != nil {
			return page, refusal.From(err).Offer("", "Sign in as its owner",
				c.prefix+"/login?return_to="+url.QueryEscape(r.URL.RequestURI()))
		}
		p, err := authorizer(r.Caller, org)
		if err != nil {
			return page, err
		}
		page.Authorize = &pages.Authorize{
			Token: c.tokenRow(t),
			Org:   pages.Choice{ID: org, Label: c.directory.Catalog.DisplayName(org), Note: p.Profile.Label()},
		}
	}
	return page, nil
}

func (c *Console) tokenRow(t people.Token) pages.Token {
	row := pages.Token{ID: t.ID, Name: t.Name, Expires: t.Expires}
	for _, org := range infoOf(t).Organizations {
		row.Orgs = append(row.Orgs, c.directory.Catalog.DisplayName(org))
	}
	return row
}
