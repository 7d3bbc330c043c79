package connection_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/testkit/testconn"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var (
	someNames   = []string{"one", "two", "three", "four", "five"}
	someOrgs    = []string{"a", "b", "c", "d", "e"}
	someDomains = []string{"x.example", "y.example"}
)

// randomSpec lets the connection at each place in someNames govern only the organization at that place in someOrgs.
func randomSpec(random *rand.Rand, place int) connection.Spec {
	some := func(items []string) []string {
		return slices.DeleteFunc(slices.Clone(items), func(string) bool { return random.IntN(2) == 0 })
	}
	spec := connection.Spec{Name: someNames[place], Organizations: some(someOrgs), EmailDomains: some(someDomains)}
	if random.IntN(4) == 0 {
		spec.Organizations = []string{"*"}
	}
	if random.IntN(2) == 0 {
		mode := []connection.Mode{connection.Enforced, connection.Trial, connection.Disabled}[random.IntN(3)]
		spec.Enterprises = []connection.Enterprise{{Organizations: someOrgs[place : place+1], Mode: mode}}
	}
	return spec
}

// serves is the manual's rule for whether spec's logins count in org, among the connections of specs.
func serves(specs map[string]connection.Spec, spec connection.Spec, org string) bool {
	for _, other := range specs {
		for _, e := range other.Enterprises {
			switch {
			case !slices.Contains(e.Organizations, org) || e.Mode == connection.Disabled:
			case other.Name == spec.Name:
				return true
			case e.Mode == connection.Enforced:
				return false
			}
		}
	}
	return slices.Contains(spec.Organizations, "*") || slices.Contains(spec.Organizations, org)
}

// answers is all that s says of someOrgs and someDomains.
func answers(s *connection.Snapshot) string {
	text := fmt.Sprintln(s.Len(), namesOf(s.All()), "|", slices.Sorted(slices.Values(s.KnownOrgs())))
	for _, org := range append([]string{""}, someOrgs...) {
		text += fmt.Sprintln(org, s.Knows(org), namesOf(s.Reaching(org, nil)), "|", namesOf(s.Logins(org, nil)))
		text += fmt.Sprintln(namesOf(s.Dormant([]string{org})))
		for _, domain := range someDomains {
			text += fmt.Sprintln(domain, namesOf(s.LoginsByEmail("ann@"+domain, org, nil)))
		}
	}
	return text
}

func basisOf(s *connection.Snapshot, name string) *connection.Basis {
	recording, basis := s.Recording()
	recording.Named(name)
	return new(basis())
}

func TestOneChangeAtATimeGivesWhatBuildingAllWould(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	specs := map[string]connection.Spec{}
	current := testconn.Snapshot(t, false)
	for step := range 1000 {
		before := current
		answersBefore := answers(before)
		place := random.IntN(len(someNames))
		changed := someNames[place]
		if random.IntN(4) == 0 {
			delete(specs, changed)
			current = before.Without(changed)
		} else {
			specs[changed] = randomSpec(random, place)
			var err error
			current, err = before.With(testconn.Build(t, specs[changed]))
			testenv.Must(t, err)
		}

		atOnce := testconn.Snapshot(t, false, slices.Collect(maps.Values(specs))...)
		testenv.Equal(t, "the answers", answers(current), answers(atOnce))
		testenv.Equal(t, "the answers of the snapshot before", answers(before), answersBefore)
		for name, spec := range specs {
			for _, org := range someOrgs {
				testenv.Equal(t, name+" serves "+org, current.Named(name).Serves.Has(org), serves(specs, spec, org))
			}
		}
		for _, name := range someNames {
			was := before.Named(name)
			is := current.Named(name)
			untouched := was == nil && is == nil || name != changed && was.Serves.Equal(is.Serves)
			testenv.Equal(t, name+" is the same connection", is == was, untouched)
			testenv.Equal(t, "what rests on "+name+" holds", current.Supports(basisOf(before, name)), untouched)
		}
		if t.Failed() {
			t.Fatalf("at step %d, which changed %s, with %+v", step, changed, specs)
		}
	}
}

func TestASearchRestsOnEveryConnection(t *testing.T) {
	before := testconn.Snapshot(t, false, connection.Spec{Name: "one", Organizations: []string{"a"}})
	recording, basis := before.Recording()
	recording.Logins("a", nil)
	after, err := before.With(testconn.Build(t, connection.Spec{Name: "two", Organizations: []string{"a"}}))
	testenv.Must(t, err)
	testenv.Equal(t, "it holds in its own snapshot", before.Supports(new(basis())), true)
	testenv.Equal(t, "it holds in the next", after.Supports(new(basis())), false)
	testenv.Equal(t, "the zero Basis holds", after.Supports(new(connection.Basis)), false)
}

func TestClashesAreRefused(t *testing.T) {
	const address = "https://old.test/acs"
	inA := []connection.Enterprise{{Organizations: []string{"a"}, Mode: connection.Disabled}}
	s := testconn.Snapshot(t, false, connection.Spec{Name: "one", ACSURL: address, Enterprises: inA})
	for want, spec := range map[string]connection.Spec{
		`connection other: slo_url: connection "one" uses ` + address:          {SLOURL: address},
		`connection other: enterprise: "a" is in an enterprise of connection `: {Enterprises: inA},
	} {
		spec.Name = "other"
		_, err := s.With(testconn.Build(t, spec))
		testenv.ErrorHas(t, err, want)

		spec.Name = "one"
		_, err = s.With(testconn.Build(t, spec))
		testenv.Must(t, err)
	}
	_, err := s.With(s.Named("one"), s.Named("one"))
	testenv.ErrorHas(t, err, "given twice")
}

// The bytes that are allocated do not depend on the machine, so they can be a test.
func TestAChangeCostsLittleAmongManyConnections(t *testing.T) {
	tenant := func(i int) connection.Spec {
		name := "c" + strconv.Itoa(i)
		return connection.Spec{Name: name, Organizations: []string{name}, EmailDomains: []string{name + ".example"}}
	}
	var specs []connection.Spec
	for i := range 10_000 {
		specs = append(specs, tenant(i))
	}
	s := testconn.Snapshot(t, false, specs...)
	replacement := testconn.Build(t, tenant(7))

	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	next, err := s.With(replacement)
	testenv.Must(t, err)
	found := namesOf(next.Logins("c7", nil)) + " " + namesOf(next.LoginsByEmail("ann@c8.example", "", nil))
	runtime.ReadMemStats(&after)

	testenv.Equal(t, "found", found, "c7 c8")
	// A list of pointers to all the connections would alone take 80 KB.
	if bytes := after.TotalAlloc - before.TotalAlloc; bytes > 75<<10 {
		t.Errorf("the change and two look-ups took %d bytes", bytes)
	}
}
