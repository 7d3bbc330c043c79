package main

import (
	"context"

	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// attributes shows how the cost of a login grows with the assertion.
func attributes(ctx context.Context, l *lab) error {
	s, err := l.startSaml(ctx, population{sessions: 1, connections: 1}, 0)
	if err != nil {
		return err
	}
	t := table{
		title:   "Logins with many attribute values",
		columns: costColumns("login"),
		method: "Whole logins, one at a time, on the file store. " +
			"The values are long distinguished names, each mapped to a group. " +
			"Both rows get the same number of values a turn.",
	}
	usual := 0
	for _, a := range user(0).attributes(0, nil) {
		usual += len(a.Values)
	}
	const (
		few  = 500
		many = 5000
	)
	var baselines []*row
	for _, values := range []int{few, many} {
		c := crowd{
			size:        max(1, l.turnLogins/50) * many / values,
			atOnce:      1,
			extraGroups: testidp.Groups(values - usual),
		}
		baselines = append(baselines, t.add("saml, "+count(values, "value"), l.loginTurn(ctx, s, c), baselines...))
	}
	return t.run(l.rounds)
}
