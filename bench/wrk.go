package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// wrkConnections is as many as Caddy keeps open to an upstream by default.
const wrkConnections = 32

//go:embed wrk.lua
var wrkScript string

var (
	luaSpecial = regexp.MustCompile(`[^\w\s]`)
	digits     = regexp.MustCompile(`\d`)
)

// wrkLoad rotates through s's cookies for one turn. wrk cannot pair an answer
// with its request, so here any user passes; sweep checks who it is.
func (l *lab) wrkLoad(ctx context.Context, s *server) (load, error) {
	cookies := "cookies-" + s.addr
	pattern := luaSpecial.ReplaceAllString(upstreamAnswer(s.forwards(0), s.jwt), "%$0")
	pattern = "^" + digits.ReplaceAllString(pattern, "%d") + "$"
	work := func() (int, time.Duration, error) {
		ctx, cancel := context.WithTimeout(ctx, time.Duration(l.seconds)*time.Second+time.Minute)
		defer cancel()
		wrk := command(ctx, l.wrk,
			"-t", "1", "-c", strconv.Itoa(wrkConnections), "-d", strconv.Itoa(l.seconds), "--timeout", "10",
			"-s", l.path("wrk.lua"), "http://"+s.addr, "--", host, l.path(cookies), pattern)
		out, err := wrk.CombinedOutput()
		var requests, microseconds, failed int
		if err == nil {
			_, result, _ := strings.Cut(string(out), "\nresult:")
			_, err = fmt.Sscan(result, &requests, &microseconds, &failed)
		}
		if err == nil && (failed > 0 || requests == 0) {
			err = fmt.Errorf("%d failures in %d requests", failed, requests)
		}
		if err != nil {
			return 0, 0, fmt.Errorf("wrk: %w\n%s", err, out)
		}
		return requests, time.Duration(microseconds) * time.Microsecond, nil
	}
	return work, errors.Join(l.write("wrk.lua", wrkScript), l.write(cookies, strings.Join(s.cookies, "\n")+"\n"))
}
