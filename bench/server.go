package main

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

// server is a proxy under measurement.
type server struct {
	*process
	name  string
	redis *process // nil unless it keeps sessions there
	// cookies has the Cookie header of each user who makes requests. A server without login has one, "".
	cookies []string
	// forwards returns the user that the upstream must see for the owner of a cookie.
	forwards func(user) string
	jwt      bool

	// These are set for a Caddy. An empty binary stands for that of this commit.
	admin, caddyfile, binary string
}

func nobody(user) string { return "" }

// check fails unless the reply is the upstream's answer to u.
func (s *server) check(reply testclient.Reply, u user) error {
	if want := upstreamAnswer(s.forwards(u), s.jwt); reply.Status != http.StatusOK || reply.Body != want {
		return fmt.Errorf("expected 200 %q, got %s", want, reply)
	}
	return nil
}

func (s *server) fetch(path string, u user) testclient.Reply {
	client := testclient.Client{Addr: s.addr}
	return client.Fetch(origin+path, "Cookie", s.cookies[u])
}

// sweep makes n requests, as each user in turn.
func (s *server) sweep(ctx context.Context, n int) error {
	return each(ctx, n, 16, func(i int) error {
		u := user(i % len(s.cookies))
		return s.check(s.fetch("/", u), u)
	})
}

// load does some work on a server. It returns how many units it did, and how long the server had to do them.
type load func() (units int, took time.Duration, err error)

// measure returns the CPU that a unit of work costs, and the rate.
func (s *server) measure(work load) (sample, error) {
	result := sample{}
	meters := map[metric]*process{serverCPU: s.process}
	if s.redis != nil {
		meters[redisCPU] = s.redis
	}
	read := func(sign float64) error {
		for m, p := range meters {
			used, err := p.cpu()
			if err != nil {
				return p.explain(err)
			}
			result[m] += sign * float64(used.Microseconds())
		}
		return nil
	}
	if err := read(-1); err != nil {
		return nil, err
	}
	units, took, err := work()
	if err != nil {
		return nil, s.explain(err)
	}
	if err := read(+1); err != nil {
		return nil, err
	}
	for m := range meters {
		result[m] /= float64(units)
	}
	result[rate] = float64(units) / took.Seconds()
	return result, nil
}

// each calls do for 0 to n-1, that many workers at a time, until one fails or ctx ends.
func each(ctx context.Context, n, workers int, do func(i int) error) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	for i := 0; i < n && running.Err() == nil; i++ {
		group.Go(func() error { return do(i) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}
