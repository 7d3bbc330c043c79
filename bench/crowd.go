package main

import (
	"context"
	"net/url"
	"runtime"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const (
	loginsAtOnce = 8
	// wave is how many responses are signed ahead. It keeps them younger than any server's limit, and bounds memory.
	wave = 50
)

// crowd is a run of users who log in, each with a new browser.
type crowd struct {
	first        user
	size, atOnce int
	extraGroups  []string
}

// logIn takes each of c's users from the first redirect to the upstream's answer. It
// returns their Cookie headers, and the time that passed while the IdP was not signing.
func (s *server) logIn(ctx context.Context, c crowd) (cookies []string, took time.Duration, err error) {
	type login struct {
		user    user
		browser *testclient.Client
		request *testidp.Received
		form    url.Values
	}
	idp := tenant(0).idp()
	start := func(l *login) (err error) {
		l.request, err = l.browser.Start(origin + "/")
		return err
	}
	sign := func(l *login) error {
		response := idp.Answer(l.request, time.Now())
		response.NameID.Value = l.user.email()
		response.Attributes = l.user.attributes(0, c.extraGroups)
		l.form = response.Form(l.request.RelayState)
		return nil
	}
	finish := func(l *login) error {
		return s.check(l.browser.Follow(l.browser.Post(l.request.ACSURL, l.form)), l.user)
	}
	steps := []struct {
		do    func(*login) error
		timed bool
	}{
		{do: start, timed: true},
		{do: sign},
		{do: finish, timed: true},
	}

	for len(cookies) < c.size {
		logins := make([]login, min(wave, c.size-len(cookies)))
		for i := range logins {
			logins[i] = login{user: c.first + user(len(cookies)+i), browser: testclient.New(s.addr)}
			logins[i].browser.Header.Set("User-Agent", browserAgent)
		}
		for _, step := range steps {
			workers := c.atOnce
			began := time.Now()
			if !step.timed {
				workers = runtime.NumCPU()
			}
			if err := each(ctx, len(logins), workers, func(i int) error { return step.do(&logins[i]) }); err != nil {
				return nil, 0, err
			}
			if step.timed {
				took += time.Since(began)
			}
		}
		for _, l := range logins {
			cookies = append(cookies, l.browser.Cookie(origin+"/"))
		}
	}
	return cookies, took, nil
}

// loginLoad has a crowd like c log in each turn: always people whom no store has seen.
func (l *lab) loginLoad(ctx context.Context, s *server, c crowd) load {
	return func() (int, time.Duration, error) {
		c.first = user(max(l.sessions, 1e6) + l.loggedIn)
		l.loggedIn += c.size
		_, took, err := s.logIn(ctx, c)
		return c.size, took, err
	}
}
