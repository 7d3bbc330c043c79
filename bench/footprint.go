package main

import (
	"context"
	"fmt"
	"os"
	"time"
)

// footprintRounds is low because a turn is long, and memory varies little.
const footprintRounds = 3

// footprint compares memory and start-up time.
func footprint(ctx context.Context, l *lab) error {
	t := table{
		title: "Memory and start-up",
		method: fmt.Sprintf("Each turn is a new process, on a store that the page cache holds. "+
			"Start-up runs from exec to the first signed-in answer, and includes reading the Caddyfile; "+
			"the baseline holds just the session for that answer. "+
			"\"Active\" is after %s, each by another session where there are enough; CPU is for those. "+
			"\"All\" is after a request by every session, up to %s, in the first round only. "+
			"Memory is Caddy's alone, in MB.",
			count(l.active, "request"), count(maxCookies, "session")),
		columns: []column{
			{title: "Start-up, ms", metric: startTime},
			{title: "Caddyfile reload, ms", metric: reloadTime},
			{title: "times baseline", metric: reloadTime, decimals: 2, compare: ratio},
			{title: "CPU per request, µs", metric: serverCPU},
			{title: "RssAnon at start", metric: anonAtStart},
			{title: "RssAnon, active", metric: anonActive},
			{title: "over baseline", metric: anonActive, compare: difference},
			{title: "RssAnon, all", metric: anonAll},
			{title: "over baseline", metric: anonAll, compare: difference},
			{title: "RssFile, all", metric: fileAll},
			{title: "Disk per session, bytes", metric: disk},
		},
	}
	add := func(p population, baselines ...*row) *row {
		turns := 0
		return t.add(p.String(), func() (sample, error) {
			turns++
			return footprintTurn(ctx, l, p, turns == 1)
		}, baselines...)
	}
	for _, kind := range l.populations() {
		empty := add(population{redis: kind[0].redis, sessions: 1, connections: 1})
		for _, p := range kind {
			if l.release == "" {
				add(p, empty)
				continue
			}
			released := add(p.at(l.release), empty)
			add(p, released, empty)
		}
	}
	return t.run(min(l.rounds, footprintRounds))
}

func footprintTurn(ctx context.Context, l *lab, p population, all bool) (sample, error) {
	s, err := l.startSaml(ctx, p, maxCookies)
	if err != nil {
		return nil, err
	}
	defer s.stop()
	if err := s.sweep(ctx, 1); err != nil {
		return nil, s.explain(err)
	}
	startup := time.Since(s.started)
	atStart, _, err := s.resident()
	if err != nil {
		return nil, err
	}

	result, err := s.measure(func() (int, time.Duration, error) {
		began := time.Now()
		err := s.sweep(ctx, l.active)
		return l.active, time.Since(began), err
	})
	if err != nil {
		return nil, err
	}
	result[startTime] = startup.Seconds() * 1000
	result[anonAtStart] = atStart
	result[anonActive], _, err = s.resident()
	if err != nil {
		return nil, err
	}

	if file := l.stores[p].file; file != "" && p.sessions > 1 {
		info, err := os.Stat(file)
		if err != nil {
			return nil, err
		}
		result[disk] = float64(info.Size()) / float64(p.sessions)
	}

	if all {
		if err := s.sweep(ctx, len(s.cookies)); err != nil {
			return nil, s.explain(err)
		}
		result[anonAll], result[fileAll], err = s.resident()
		if err != nil {
			return nil, err
		}
	}

	began := time.Now()
	err = s.reload()
	result[reloadTime] = time.Since(began).Seconds() * 1000
	return result, err
}
