package main

import (
	"context"
	"fmt"
)

// mellonLoginRoom keeps mellon from evicting a session before its first request.
const mellonLoginRoom = 1000

// logins compares whole logins.
func logins(ctx context.Context, l *lab) error {
	samlsp, err := l.startSamlsp(ctx)
	if err != nil {
		return err
	}
	rivals := []*server{samlsp}
	if l.apache != "" {
		mellon, err := l.startApache(ctx, mellonLoginRoom)
		if err != nil {
			return err
		}
		rivals = append(rivals, mellon)
	}
	populations := []population{{sessions: 1, connections: 1}}
	for _, kind := range l.populations() {
		if kind[0] != populations[0] {
			populations = append(populations, kind[0])
		}
	}
	var ours []*server
	for _, p := range populations {
		s, err := l.startSaml(ctx, p, 0)
		if err != nil {
			return err
		}
		ours = append(ours, s)
	}

	for _, atOnce := range []int{1, loginsAtOnce} {
		c := crowd{size: l.turnLogins, atOnce: atOnce}
		t := table{
			title:   fmt.Sprintf("Logins, %d at a time", atOnce),
			columns: costColumns("login"),
			method: fmt.Sprintf("A turn is %s by new users: "+
				"the start, the ACS, any further redirect and the first request. "+
				"The IdP's signing is outside both CPU and time. "+
				"The saml rows sync to disk and log each login, and are named for their sessions at the start; "+
				"samlsp stores nothing, and mellon uses memory and is spared the system's CA bundle.",
				count(c.size, "login")),
		}
		var baselines []*row
		for _, s := range rivals {
			baselines = append(baselines, t.add(s.name, l.loginTurn(ctx, s, c), baselines...))
		}
		for _, s := range ours {
			t.add(s.name, l.loginTurn(ctx, s, c), baselines...)
		}
		if err := t.run(l.rounds); err != nil {
			return err
		}
		for _, s := range ours {
			if err := l.saveProfile(s, t.title, l.loginLoad(ctx, s, c)); err != nil {
				return err
			}
		}
	}
	return nil
}

// loginTurn leaves out the work that a server does only once, or after a pause, by a few logins that do not count.
func (l *lab) loginTurn(ctx context.Context, s *server, c crowd) func() (sample, error) {
	few := c
	few.size = min(c.atOnce, c.size)
	return func() (sample, error) {
		if _, err := s.measure(l.loginLoad(ctx, s, few)); err != nil {
			return nil, err
		}
		return s.measure(l.loginLoad(ctx, s, c))
	}
}
