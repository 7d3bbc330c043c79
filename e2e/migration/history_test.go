package migration

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

// history is what a release was asked to do, and the store that it left.
// Its people have nothing to do with each other, so each has a short story of their own.
type history struct {
	deployment
	store store
	// customers are as they were configured last.
	customers []customer
	people    []*person
}

// person is someone who works for a customer, and is known to both of its IdPs.
type person struct {
	id string
	// customer is an index into history.customers.
	customer int
	// accounts say what each IdP calls the person at present.
	accounts    map[side]*account
	credentials []*credential
	story       story
}

// account is a person's entry at one IdP.
type account struct {
	user, address string
	groups        []string
	// scimID is "" while the person is not provisioned.
	scimID string
	// earlier are the users that SCIM has renamed.
	earlier []string
}

// credential is a browser's session or an access token.
type credential struct {
	label string
	proof proof
	// tokenID is "" for a session.
	tokenID string
	// holders has the name as which it was first let into each organization.
	holders map[string]name
	// made is its place in the story, and began a time just before it was asked for.
	made  int
	began time.Time

	// login is the name that a session signed in with, or that of the session which made a token.
	login name
}

// event is one step of a story. Fields that do not apply to its action are zero.
type event struct {
	action action
	// name is whom the step named. Before a rename they were former.
	name, former name
	address      string
	org, role    string
	groups       []string
	// by is who acted in the console, and credential what was made or used.
	by         name
	credential *credential
	// config is the customer's, once the step was done.
	config customer
	// done is when it had been acknowledged.
	done time.Time
}

func (e event) String() string {
	parts := []string{string(e.action)}
	if e.action == reloaded {
		parts = append(parts, e.config.String())
	}
	if e.former.user != "" {
		parts = append(parts, e.former.String(), "to")
	}
	if e.name.side != "" {
		parts = append(parts, e.name.String())
	}
	parts = append(parts, e.address, e.org, e.role)
	parts = append(parts, e.groups...)
	if e.by.user != "" {
		parts = append(parts, "by", e.by.String())
	}
	if e.credential != nil {
		parts = append(parts, "("+e.credential.label+")")
	}
	return strings.Join(strings.Fields(strings.Join(parts, " ")), " ")
}

// size says how large a history is.
type size struct{ customers, peopleEach int }

const (
	// rounds are the parts of a history, with a reload between each two.
	rounds        = 4
	stepsPerRound = 5
)

// player takes the steps of a history.
type player struct {
	*history
	node   *node
	random *rand.Rand
	// withSCIM is false for a release that lacks SCIM, lowercase_user and forget.
	withSCIM bool
	// owners has the session of each connection's owner.
	owners map[string]proof
}

// play has a release fill db with a random history. No node is left running.
func play(t *testing.T, release programs.Commit, db store, seed uint64, s size) *history {
	p := &player{
		history:  &history{deployment: newDeployment(t), store: db},
		random:   rand.New(rand.NewPCG(seed, 0)),
		withSCIM: hasSCIM(t, release),
		owners:   map[string]proof{},
	}
	for range s.customers {
		p.addCustomer(s.peopleEach)
	}
	p.node = p.start(t, release.Binary(t), db, p.customers...)
	for round := range rounds {
		if round > 0 {
			p.reconfigure()
		}
		for _, someone := range p.people {
			for range stepsPerRound {
				p.step(someone)
			}
		}
		if round == 1 {
			p.endConnection()
		}
	}
	p.node.Kill()
	return p.history
}

func (p *player) oneIn(n int) bool { return p.random.IntN(n) == 0 }

func pick[T any](p *player, from []T) T { return from[p.random.IntN(len(from))] }

func (p *player) addCustomer(people int) {
	index := len(p.customers)
	c := customer{
		name:       fmt.Sprint("c", index),
		mode:       pick(p, []string{disabled, disabled, trial}),
		labLeft:    p.oneIn(3),
		everywhere: index == 0,
		scim:       p.withSCIM,
		scimGroups: p.withSCIM && index%3 == 1,
	}
	p.customers = append(p.customers, c)
	for range people {
		id := fmt.Sprint("p", len(p.people))
		user := id
		if p.oneIn(3) {
			user = strings.ToUpper(id)
		}
		p.people = append(p.people, &person{
			id:       id,
			customer: index,
			accounts: map[side]*account{
				own:        {user: user, address: c.address(id)},
				enterprise: {user: user + "-e", address: c.address(id)},
			},
			story: story{{action: reloaded, config: c}},
		})
	}
}

// reconfigure changes some options of each customer, and reloads.
func (p *player) reconfigure() {
	for i, before := range p.customers {
		c := before
		c.mode = pick(p, []string{disabled, trial, enforced, enforced})
		if p.oneIn(4) {
			c.labLeft = !c.labLeft
		}
		if p.withSCIM && p.oneIn(5) {
			c.lowercase = !c.lowercase
		}
		p.customers[i] = c
		if c != before {
			p.noteForAll(i, event{action: reloaded})
		}
	}
	p.node.reload(p.customers...)
}

// endConnection revokes or erases one connection.
func (p *player) endConnection() {
	index := p.random.IntN(len(p.customers))
	s := pick(p, sides)
	connection := p.customers[index].connection(s)
	e := event{action: connectionRevoked, name: name{side: s}}
	path := "/saml/sessions"
	if p.withSCIM && p.oneIn(2) {
		e.action = connectionForgotten
		path = "/saml/people"
	}
	if p.acknowledged(p.node.CallAdmin(http.MethodDelete, path+"?connection="+connection, nil)) {
		delete(p.owners, connection)
		p.noteForAll(index, e)
	}
}

func (p *player) note(someone *person, e event) {
	e.config = p.customers[someone.customer]
	e.done = time.Now()
	someone.story = append(someone.story, e)
}

func (p *player) noteForAll(customer int, e event) {
	for _, someone := range p.people {
		if someone.customer == customer {
			p.note(someone, e)
		}
	}
}

// acknowledged tells a step that was done from one that was refused. Any other outcome ends the test.
func (p *player) acknowledged(reply testclient.Reply) bool {
	if reply.Status == 0 || reply.Status >= http.StatusInternalServerError {
		p.node.T.Fatalf("the release failed at %s", reply)
	}
	return succeeded(reply)
}

// personNamed finds a person by a user or an address of theirs, or of a guest whom they invited. It may be nil.
func (h *history) personNamed(text string) *person {
	id := strings.ToLower(text)
	if end := strings.IndexAny(id, "-@"); end >= 0 {
		id = id[:end]
	}
	i := slices.IndexFunc(h.people, func(someone *person) bool { return someone.id == id })
	if i < 0 {
		return nil
	}
	return h.people[i]
}
