package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// upkeep measures the two jobs that touch everyone: the migration, and the erasure that new_people begins.
// Each changes its store, and so runs once.
func upkeep(ctx context.Context, l *lab) error {
	fmt.Printf("\n## Migration and new_people\n\nOne run each, with %s in one connection. "+
		"The migration is timed from exec to the first signed-in answer. The percentiles are of requests, one at a time, "+
		"by another tenant's sessions, before the reload and in the %d seconds after it.\n\n",
		count(l.sessions, "user"), probeTurns*l.seconds)
	fmt.Println("| Store | Migration, s | Reload with new_people, ms | Quiet p99, " +
		"ms | p99 while erasing, ms | times quiet |")
	fmt.Println("|---|--:|--:|--:|--:|--:|")
	for _, kind := range l.populations() {
		redis := kind[0].redis
		migration, err := timeMigration(ctx, l, redis)
		if err != nil {
			return err
		}
		e, err := timeErasure(ctx, l, redis)
		if err != nil {
			return err
		}
		name := "File"
		if redis {
			name = "Redis"
		}
		ms := func(d time.Duration) float64 { return d.Seconds() * 1000 }
		fmt.Printf("| %s | %.1f | %.0f | %.2f | %.2f | %.2f |\n",
			name, migration.Seconds(), ms(e.reload), ms(e.quiet), ms(e.busy), ms(e.busy)/ms(e.quiet))
	}
	return nil
}

func timeMigration(ctx context.Context, l *lab, redis bool) (time.Duration, error) {
	s, err := l.startSaml(ctx, population{redis: redis, sessions: l.sessions, connections: 1, use: forMigration}, 1)
	if err != nil {
		return 0, err
	}
	defer s.stop()
	if err := s.sweep(ctx, 1); err != nil {
		return 0, s.explain(err)
	}
	return time.Since(s.started), nil
}

// probeTurns is for how many turns the other tenant's requests are timed.
const probeTurns = 5

// erasureTimes are how long the reload took, and the other tenant's 99th percentiles.
type erasureTimes struct{ reload, quiet, busy time.Duration }

func timeErasure(ctx context.Context, l *lab, redis bool) (erasureTimes, error) {
	var times erasureTimes
	p := population{redis: redis, sessions: 2 * l.sessions, connections: 2, use: forErasure}
	s, err := l.startSaml(ctx, p, l.active)
	if err != nil {
		return times, err
	}
	defer s.stop()
	length := time.Duration(probeTurns*l.seconds) * time.Second
	times.quiet, err = s.otherTenantsP99(length)
	if err != nil {
		return times, err
	}
	successor := tenant(2)
	s.caddyfile = strings.Replace(s.caddyfile, tenant(0).metadataFile(),
		successor.metadataFile()+"\naccept_idp "+successor.entityID()+" new_people", 1)
	began := time.Now()
	if err := s.reload(); err != nil {
		return times, err
	}
	times.reload = time.Since(began)
	if s.check(s.fetch("/", 0), 0) == nil {
		return times, errors.New("a session has outlived new_people")
	}
	times.busy, err = s.otherTenantsP99(length)
	return times, err
}

// otherTenantsP99 makes requests as the odd users, who are of the second of two connections.
func (s *server) otherTenantsP99(length time.Duration) (time.Duration, error) {
	var took []time.Duration
	for end := time.Now().Add(length); time.Now().Before(end); {
		u := user(2*(len(took)%(len(s.cookies)/2)) + 1)
		began := time.Now()
		if err := s.check(s.fetch("/", u), u); err != nil {
			return 0, s.explain(err)
		}
		took = append(took, time.Since(began))
	}
	slices.Sort(took)
	return took[len(took)*99/100], nil
}
