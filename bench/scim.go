package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
)

const (
	// fewUsers is the directory that a large one is compared with.
	fewUsers = 1000
	// pacedWrites is the rate of changes beside signed-in requests: four times what Entra ID asks for.
	pacedWrites = 100
	scimClients = 8
	adminGroup  = "app-admins"
)

// directory is a server whose users are provisioned. The first half are in one group, which gives them their role.
// Those with a session are in four more, and have a cookie of the app's.
type directory struct {
	*server
	client scimclient.Client
	ids    []string
	group  string
	writes atomic.Int64
}

func startDirectory(ctx context.Context, l *lab, redis bool, users int) (*directory, error) {
	p := population{redis: redis, sessions: min(l.active, users/2), connections: 1, provisioned: users}
	s, err := l.startSaml(ctx, p, p.sessions)
	if err != nil {
		return nil, err
	}
	d := &directory{server: s, ids: l.stores[p].ids}
	d.client = scimclient.Client{
		Addr:  s.addr,
		URL:   origin + "/saml/" + tenant(0).connection() + "/scim/v2",
		Token: scimclient.Token,
	}
	began := time.Now()
	d.group, err = d.createGroup(adminGroup, users/2)
	if err != nil {
		return nil, err
	}
	took := time.Since(began).Round(time.Millisecond)
	fmt.Printf("%s: one request created the group of %s in %s.\n\n", s.name, count(users/2, "member"), took)
	for _, name := range []string{"engineering", "everyone", "on-call", "vpn-users"} {
		if _, err := d.createGroup(name, p.sessions); err != nil {
			return nil, err
		}
	}
	return d, each(ctx, len(s.cookies), scimClients, func(i int) error {
		reply := s.fetch("/session", user(i))
		if len(reply.Header["Set-Cookie"]) != 2 {
			return s.explain(fmt.Errorf("expected the app's cookie and its companion, got %s", reply))
		}
		for _, line := range reply.Header["Set-Cookie"] {
			pair, _, _ := strings.Cut(line, ";")
			s.cookies[i] += "; " + pair
		}
		return nil
	})
}

// createGroup returns the path of a new group of the first users.
func (d *directory) createGroup(name string, members int) (string, error) {
	body := fmt.Sprintf(`{"displayName": %q, "members": %s}`, name, scimclient.Values(d.ids[:members]...))
	reply := d.client.Send(http.MethodPost, "/Groups?excludedAttributes=members", body)
	if reply.Status != http.StatusCreated {
		return "", d.explain(fmt.Errorf("creating the group: %s", reply))
	}
	return strings.TrimPrefix(reply.Location(), d.client.URL), nil
}

func (d *directory) send(method, path, body string, status int, holds string) error {
	reply := d.client.Send(method, path, body)
	if reply.Status != status || !strings.Contains(reply.Body, holds) {
		return fmt.Errorf("expected %d with %q, got %s", status, holds, reply)
	}
	return nil
}

// spread visits all of n places, in an order that no cache is kind to.
func spread(i, n int) int { return i * 7919 % n }

func (d *directory) lookUp(i int) error {
	u := spread(i, len(d.ids))
	path := scimclient.Filtered("/Users", `userName eq "`+user(u).email()+`"`)
	return d.send(http.MethodGet, path, "", http.StatusOK, d.ids[u])
}

func (d *directory) page(i int) error {
	first := spread(i, len(d.ids)-99)
	path := fmt.Sprintf("/Users?count=100&startIndex=%d", first+1)
	return d.send(http.MethodGet, path, "", http.StatusOK, d.ids[first+99])
}

// move adds one of the second half to the group. The next call takes them out again.
func (d *directory) move(i int) error {
	id := d.ids[len(d.ids)-1-spread(i/2, len(d.ids)/2)]
	operation := scimclient.Members([]string{"Add", "Remove"}[i%2], id)
	return d.send(http.MethodPatch, d.group, scimclient.Patch(operation), http.StatusNoContent, "")
}

// write changes the title of any user, signed in or not, or has one join or leave the group.
// Each call changes something.
func (d *directory) write(int) error {
	n := int(d.writes.Add(1))
	if n%2 == 0 {
		title := fmt.Sprint("title ", n)
		path := "/Users/" + d.ids[spread(n, len(d.ids))]
		return d.send(http.MethodPatch, path, scimclient.Patch(scimclient.Set("title", title)), http.StatusOK, title)
	}
	outside := len(d.ids) / 2
	operation := scimclient.Members([]string{"Add", "Remove"}[n/2/outside%2], d.ids[len(d.ids)-1-n/2%outside])
	return d.send(http.MethodPatch, d.group, scimclient.Patch(operation), http.StatusNoContent, "")
}

// scimRequest is one kind of request to a directory, and how many clients send it at once.
type scimRequest struct {
	name   string
	send   func(d *directory, i int) error
	atOnce int
}

var scimRequests = []scimRequest{
	{name: "look-up by userName", send: (*directory).lookUp, atOnce: 1},
	{name: "page of 100", send: (*directory).page, atOnce: 1},
	{name: "add or remove a member", send: (*directory).move, atOnce: 1},
	{name: fmt.Sprintf("writes, %d at a time", scimClients), send: (*directory).write, atOnce: scimClients},
}

// scim measures SCIM's own requests, and signed-in requests beside them.
func scim(ctx context.Context, l *lab) error {
	costs := table{
		title:   "SCIM requests",
		columns: costColumns("request"),
		method: fmt.Sprintf("Half of the users are in one group. "+
			"A turn is %d requests, one at a time unless the row says otherwise.", 2*l.turnLogins),
	}
	beside := &requestTable{lab: l, table: table{
		title:   "Signed-in requests with groups, app_cookies and SCIM",
		columns: append(costColumns("request"), column{title: "SCIM writes per second", metric: writeRate}),
		method: fmt.Sprintf("As for signed-in requests, with a role and five groups from SCIM, "+
			"and a cookie of the app's. Writes are offered at %d a second.", pacedWrites),
	}}
	for _, kind := range l.populations() {
		few, err := startDirectory(ctx, l, kind[0].redis, min(fewUsers, max(l.sessions/2, 200)))
		if err != nil {
			return err
		}
		many, err := startDirectory(ctx, l, kind[0].redis, max(l.sessions, 400))
		if err != nil {
			return err
		}
		for _, r := range scimRequests {
			add := func(d *directory, baselines ...*row) *row {
				return costs.add(d.name+": "+r.name, func() (sample, error) {
					return d.measure(func() (int, time.Duration, error) {
						began := time.Now()
						err := each(ctx, 2*l.turnLogins, r.atOnce, func(i int) error { return r.send(d, i) })
						return 2 * l.turnLogins, time.Since(began), err
					})
				}, baselines...)
			}
			add(many, add(few))
		}
		if l.wrk != "" {
			if err := beside.addDirectory(ctx, many); err != nil {
				return err
			}
		}
	}
	if err := costs.run(l.rounds); err != nil || l.wrk == "" {
		return err
	}
	return beside.finish(ctx)
}

// addDirectory compares d, at rest and while it is written to, with static headers.
func (t *requestTable) addDirectory(ctx context.Context, d *directory) error {
	static, err := t.lab.startStatic(ctx, d.server)
	if err != nil {
		return err
	}
	t.profiled = append(t.profiled, d.server)
	resting := t.addServer(ctx, d.server, t.addServer(ctx, static))
	t.add(d.name+", written to", func() (sample, error) {
		var written atomic.Int64
		turn, stop := context.WithCancel(ctx)
		done := make(chan error)
		began := time.Now()
		go func() {
			done <- each(turn, 1<<30, scimClients, func(i int) error {
				select {
				case <-turn.Done():
					return nil
				case <-time.After(time.Until(began.Add(time.Duration(i) * time.Second / pacedWrites))):
					defer written.Add(1)
					return d.write(i)
				}
			})
		}()
		s, err := resting.turn()
		perSecond := float64(written.Load()) / time.Since(began).Seconds()
		stop()
		failed := <-done
		if !errors.Is(failed, context.Canceled) || err != nil {
			return nil, errors.Join(err, failed)
		}
		s[writeRate] = perSecond
		return s, nil
	}, resting)
	return nil
}
