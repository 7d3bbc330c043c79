package main

import (
	"context"
	"fmt"
	"log"
)

// mellonDefaultRoom is mellon's default MellonCacheSize.
const mellonDefaultRoom = 100

// requestTable compares signed-in requests.
type requestTable struct {
	table
	lab *lab
	// profiled are the module's servers in their usual set-up.
	profiled []*server
}

func requests(ctx context.Context, l *lab) error {
	if l.wrk == "" {
		return nil
	}
	t := &requestTable{lab: l, table: table{
		title:   "Signed-in requests",
		columns: costColumns("request"),
		method: fmt.Sprintf("wrk keeps %d HTTP/1.1 connections busy for %d s a turn. "+
			"The saml rows rotate through %s, each used before, and forward headers and a JWT. "+
			"samlsp and mellon forward only the user. The bare servers get no cookie. "+
			"Sessions warmed together renew their JWTs together, every few minutes, which can make one round slow.",
			wrkConnections, l.seconds, count(l.active, "active session")),
	}}
	if err := t.addCaddy(ctx); err != nil {
		return err
	}
	if err := t.addApache(ctx); err != nil {
		return err
	}
	return t.finish(ctx)
}

// finish runs the table, and then takes the profiles.
func (t *requestTable) finish(ctx context.Context) error {
	l := t.lab
	if err := t.run(l.rounds); err != nil || l.profile == "" {
		return err
	}
	for _, s := range t.profiled {
		work, err := t.warm(ctx, s)
		if err == nil {
			err = l.saveProfile(s, "requests", work)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *requestTable) addCaddy(ctx context.Context) error {
	l := t.lab
	s, err := l.startBare(ctx)
	if err != nil {
		return err
	}
	bare := t.addServer(ctx, s)
	var static *row
	for _, kind := range l.populations() {
		var usual *row
		for _, p := range kind {
			s, err := l.startSaml(ctx, p, l.active)
			if err != nil {
				return err
			}
			if static == nil {
				twin, err := l.startStatic(ctx, s)
				if err != nil {
					return err
				}
				static = t.addServer(ctx, twin, bare)
			}
			baselines, err := t.addRelease(ctx, p, static, bare)
			if err != nil {
				return err
			}
			if usual != nil {
				t.addServer(ctx, s, append(baselines, usual, static, bare)...)
				continue
			}
			usual = t.addServer(ctx, s, append(baselines, static, bare)...)
			t.profiled = append(t.profiled, s)
		}
	}
	s, err = l.startSamlsp(ctx)
	if err != nil {
		return err
	}
	return t.addRival(ctx, s, l.rivalUsers, bare)
}

// addRelease adds the release's row for p, and returns it as a list of baselines. Without -release, that is empty.
func (t *requestTable) addRelease(ctx context.Context, p population, baselines ...*row) ([]*row, error) {
	if t.lab.release == "" {
		return nil, nil
	}
	s, err := t.lab.startSaml(ctx, p.at(t.lab.release), t.lab.active)
	if err != nil {
		return nil, err
	}
	return []*row{t.addServer(ctx, s, baselines...)}, nil
}

func (t *requestTable) addApache(ctx context.Context) error {
	l := t.lab
	if l.apache == "" {
		return nil
	}
	s, err := l.startApache(ctx, 0)
	if err != nil {
		return err
	}
	bare := t.addServer(ctx, s)
	for _, sessions := range []int{1, l.rivalUsers} {
		s, err = l.startApache(ctx, max(sessions, mellonDefaultRoom))
		if err != nil {
			return err
		}
		if err := t.addRival(ctx, s, sessions, bare); err != nil {
			return err
		}
	}
	return nil
}

// addRival adds a server whose sessions can be made only by logging in.
func (t *requestTable) addRival(ctx context.Context, s *server, sessions int, baseline *row) (err error) {
	s.name += ", " + count(sessions, "session")
	log.Printf("logging in to %s", s.name)
	s.cookies, _, err = s.logIn(ctx, crowd{size: sessions, atOnce: loginsAtOnce})
	if err != nil {
		return s.explain(err)
	}
	t.addServer(ctx, s, baseline)
	return nil
}

// addServer adds a row that warms up just before its first turn.
func (t *requestTable) addServer(ctx context.Context, s *server, baselines ...*row) *row {
	var work load
	return t.add(s.name, func() (_ sample, err error) {
		if work == nil {
			work, err = t.warm(ctx, s)
			if err != nil {
				return nil, err
			}
		}
		return s.measure(work)
	}, baselines...)
}

// warm fills s's caches, checks that each cookie stands for its own user, and returns the load to measure.
func (t *requestTable) warm(ctx context.Context, s *server) (load, error) {
	if err := s.sweep(ctx, max(t.lab.active, len(s.cookies))); err != nil {
		return nil, s.explain(err)
	}
	return t.lab.wrkLoad(ctx, s)
}
