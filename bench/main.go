// Command bench measures the saml module beside bare Caddy, crewjam's samlsp
// and Apache's mod_auth_mellon, and prints Markdown tables.
//
//	go run ./bench [-quick] [-parts requests,footprint,logins,attributes,scim] [-million] [-profile DIR]
//
// Every row is a real server on loopback that proxies to one nginx. The rows of
// a table take turns, in an order that rotates each round, and a ratio compares
// two rows within one round. An answer that is not the upstream's, with the
// identity that is due, fails the run.
//
// It needs Linux and nginx. Rows that need wrk, redis-server, or apache2 with
// mod_auth_mellon are left out where those are missing. State goes under
// TMPDIR, which must be on a real disk for durable writes to show their cost.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

// parts are in running order: logins add sessions to the stores that the first two count.
var parts = []part{
	{"requests", requests},
	{"footprint", footprint},
	{"logins", logins},
	{"attributes", attributes},
	{"scim", scim},
}

type part struct {
	name string
	run  func(context.Context, *lab) error
}

type options struct {
	parts                                                                  []string
	rounds, seconds, turnLogins, sessions, active, connections, rivalUsers int
	million, fileOnly                                                      bool
	profile                                                                string
}

func parseOptions() (o options, err error) {
	sizes := []struct {
		value       *int
		name        string
		full, quick int
		usage       string
	}{
		{&o.rounds, "rounds", 9, 1, "turns that each row gets"},
		{&o.seconds, "seconds", 2, 1, "length of a turn of signed-in requests"},
		{&o.turnLogins, "logins", 200, 20, "logins in a turn; SCIM requests are twice as many"},
		{&o.sessions, "sessions", 100_000, 1000, "live sessions, and provisioned users"},
		{&o.active, "active", 10_000, 200, "sessions that make requests"},
		{&o.connections, "connections", 1000, 50, "SAML connections, in the rows that have many"},
		{&o.rivalUsers, "rival-sessions", 1000, 20, "sessions of samlsp and mellon, which are made by logging in"},
	}
	for _, s := range sizes {
		flag.IntVar(s.value, s.name, s.full, s.usage)
	}
	var known []string
	for _, p := range parts {
		known = append(known, p.name)
	}
	chosen := flag.String("parts", strings.Join(known, ","), "what to run")
	quick := flag.Bool("quick", false, "smoke test: shrink every size that no flag sets; the numbers mean little")
	flag.BoolVar(&o.million, "million", false, "add rows with 1,000,000 sessions (slow; needs gigabytes of disk and memory)")
	flag.BoolVar(&o.fileOnly, "file-only", false, "leave out the Redis rows")
	flag.StringVar(&o.profile, "profile", "", "save CPU profiles of the module's rows in this `folder`, from extra turns")
	flag.Parse()
	if flag.NArg() > 0 {
		return o, fmt.Errorf("%q is not a flag; see -help", flag.Arg(0))
	}

	given := map[string]bool{}
	flag.Visit(func(f *flag.Flag) { given[f.Name] = true })
	for _, s := range sizes {
		if *quick && !given[s.name] {
			*s.value = s.quick
		}
		if *s.value < 1 {
			return o, fmt.Errorf("-%s must be at least 1", s.name)
		}
	}
	o.active = min(o.active, o.sessions, maxCookies)
	o.parts = strings.Split(*chosen, ",")
	for _, name := range o.parts {
		if !slices.Contains(known, name) {
			return o, fmt.Errorf("%q is not a part; choose from %s", name, strings.Join(known, ", "))
		}
	}
	return o, nil
}

func main() {
	log.SetFlags(log.Ltime)
	if err := run(); err != nil {
		log.Fatal("bench: ", err)
	}
}

func run() error {
	o, err := parseOptions()
	if err != nil {
		return err
	}
	if runtime.GOOS != "linux" {
		return errors.New("CPU and memory are read from /proc, so this runs only on Linux")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	began := time.Now()
	fmt.Printf("# Benchmark\n\n%s\n\nEach cell is the median over the rounds, then the lowest and highest. A ratio is the row over its baseline in the same round.\n\n", describeMachine())

	l := &lab{options: o, stores: map[population]*seeded{}}
	defer l.close()
	err = l.open(ctx)
	for _, p := range parts {
		if err == nil && slices.Contains(o.parts, p.name) {
			err = p.run(ctx, l)
			l.stopServers()
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err == nil {
		fmt.Printf("The run took %s.\n", time.Since(began).Round(time.Second))
	}
	return err
}
