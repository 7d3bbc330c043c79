// Command bench measures the saml module beside bare Caddy, crewjam's samlsp
// and Apache's mod_auth_mellon, and prints Markdown tables.
//
//	go run ./bench [-quick] [-parts requests,footprint,logins,attributes,scim]
//		[-release COMMIT] [-million] [-profile DIR]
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
	{name: "requests", run: requests},
	{name: "footprint", run: footprint},
	{name: "logins", run: logins},
	{name: "attributes", run: attributes},
	{name: "scim", run: scim},
	{name: "upkeep", run: upkeep},
}

type part struct {
	name string
	run  func(context.Context, *lab) error
}

// options are the flags, which parseOptions describes.
type options struct {
	parts []string

	rounds, seconds, turnLogins               int
	sessions, active, connections, rivalUsers int

	million, fileOnly bool
	profile, release  string
}

func parseOptions() (o options, err error) {
	sizes := []struct {
		value       *int
		name        string
		full, quick int
		usage       string
	}{
		{
			value: &o.rounds, name: "rounds", full: 9, quick: 1,
			usage: "turns that each row gets",
		},
		{
			value: &o.seconds, name: "seconds", full: 2, quick: 1,
			usage: "length of a turn of signed-in requests",
		},
		{
			value: &o.turnLogins, name: "logins", full: 200, quick: 20,
			usage: "logins in a turn; SCIM requests are twice as many",
		},
		{
			value: &o.sessions, name: "sessions", full: 100_000, quick: 1000,
			usage: "live sessions, and provisioned users",
		},
		{
			value: &o.active, name: "active", full: 10_000, quick: 200,
			usage: "sessions that make requests",
		},
		{
			value: &o.connections, name: "connections", full: 1000, quick: 50,
			usage: "SAML connections, in the rows that have many",
		},
		{
			value: &o.rivalUsers, name: "rival-sessions", full: 1000, quick: 20,
			usage: "sessions of samlsp and mellon, which are made by logging in",
		},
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
	flag.BoolVar(&o.million, "million", false,
		"add rows with 1,000,000 sessions (slow; needs gigabytes of disk and memory)")
	flag.BoolVar(&o.fileOnly, "file-only", false, "leave out the Redis rows")
	flag.StringVar(&o.profile, "profile", "",
		"save CPU profiles of the module's rows in this `folder`, from extra turns")
	flag.StringVar(&o.release, "release", "",
		"also measure the module at this git `commit`, in the parts requests and footprint")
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
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE}
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	defer stop()
	began := time.Now()
	fmt.Printf("# Benchmark\n\n%s\n\n", describeMachine())
	fmt.Print("Each cell is the median over the rounds, then the lowest and highest. " +
		"A ratio is the row over its baseline in the same round.\n\n")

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
