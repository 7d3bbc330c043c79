package laws

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
)

var (
	histories = flag.Int("histories", 0, "how many random histories to play on each store, in place of the usual few")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first history")
	onlyLaw   = flag.Int("law", 0, "check only the law with this number")
	keepGoing = flag.Int("keep-going", 0, "play on after a failure, and show up to this many failures of each check")
)

const (
	historyLength = 40
	// variantsEvery is how many histories there are to one whose variants are played, which takes four times as long.
	variantsEvery = 5
)

// players has room for the histories that may be played at once. Two steps that run at once hold two of a tenant's
// four turns in the memory budget, and a third such pair could wait for ever.
var players = make(chan struct{}, 2)

func TestLawsOnTheFileStore(t *testing.T) {
	runner{t: t, backend: newFiles(t), withVariants: true}.playMany(15)
}

func TestLawsOnRedis(t *testing.T) {
	if testing.Short() {
		t.Skip("-short")
	}
	runner{t: t, backend: newRedis(t), seedOffset: 1_000_000}.playMany(5)
}

func TestLawsWhenWritesAreCutAndInterleaved(t *testing.T) {
	runner{t: t, backend: newFiles(t), withFaults: true}.playMany(20)
}

// runner plays histories on one kind of store.
type runner struct {
	t            *testing.T
	backend      backend
	seedOffset   uint64
	withFaults   bool
	withVariants bool
}

// failure is a history whose last step breaks a law.
type failure struct {
	violation
	history []*step
	// transcript has each step with its answer.
	transcript string
}

func (r runner) playMany(usual int) {
	r.t.Parallel()
	count := usual
	if *histories > 0 {
		count = *histories
	}
	var mu sync.Mutex
	shown := map[string]int{}
	isNews := func(v violation) bool {
		mu.Lock()
		defer mu.Unlock()
		check := fmt.Sprintf("law %d: %s", v.law, v.rule)
		shown[check]++
		return shown[check] <= max(1, *keepGoing)
	}
	var playing sync.WaitGroup
	for seed := *firstSeed; seed < *firstSeed+uint64(count); seed++ {
		if r.t.Failed() && *keepGoing == 0 {
			break
		}
		players <- struct{}{}
		playing.Go(func() {
			defer func() { <-players }()
			if found := r.playRandom(seed); found != nil && isNews(found.violation) {
				found = r.shrink(found)
				r.t.Errorf("-seed %d -histories 1\n%s%s", seed, found.transcript, found.violation)
			}
		})
	}
	playing.Wait()
	for check, failed := range shown {
		r.t.Logf("%d histories fail %s", failed, check)
	}
}

func (r runner) playRandom(seed uint64) *failure {
	p := newPlayer(r.t, r.backend, nil)
	defer p.close()
	r.withVariants = r.withVariants && seed%variantsEvery == 0
	g := newGenerator(seed+r.seedOffset, p, r.withFaults)
	isWanted := func(v violation) bool { return *onlyLaw == 0 || v.law == law(*onlyLaw) }
	return r.judge(p, historyLength, func(int) *step { return g.next() }, isWanted)
}

// replay returns where a history fails the check that like has failed, or nil.
func (r runner) replay(history []*step, like violation) *failure {
	p := newPlayer(r.t, r.backend, nil)
	defer p.close()
	r.withVariants = r.withVariants && like.isOfVariant()
	isWanted := func(v violation) bool { return v.law == like.law && v.rule == like.rule }
	return r.judge(p, len(history), func(i int) *step { return history[i] }, isWanted)
}

// judge plays steps until one has a violation that is wanted.
func (r runner) judge(p *player, length int, stepAt func(int) *step, isWanted func(violation) bool) *failure {
	j := newJudge(p)
	var history []*step
	for i := range length {
		history = append(history, stepAt(i))
		j.play(history[i])
		if r.withVariants {
			j.checkVariants(r, history)
		}
		if found := slices.IndexFunc(j.violations, isWanted); found >= 0 {
			return &failure{violation: j.violations[found], history: history, transcript: transcriptOf(j.past[1:])}
		}
		j.violations = nil
	}
	return nil
}

// observeAfter plays steps without a check. It reports whether all those of ending were acknowledged.
func (r runner) observeAfter(beginning, ending []*step) (seen observation, isDone bool) {
	p := newPlayer(r.t, r.backend, nil)
	defer p.close()
	for _, s := range beginning {
		p.play(s)
		if p.node.config.endsIdle {
			p.observe() // which counts as activity
		}
	}
	isDone = true
	for _, s := range ending {
		isDone = p.play(s)[0].reply.isOK() && isDone
	}
	return p.observe(), isDone
}

func transcriptOf(past []entry) string {
	var text strings.Builder
	for _, e := range past {
		last := e.outcomes[len(e.outcomes)-1]
		fmt.Fprintf(&text, "%s -> %s", last.step, last.reply)
		if len(e.outcomes) > 1 {
			fmt.Fprintf(&text, " [%s]", e.outcomes[0].reply)
		}
		text.WriteString("\n")
	}
	return text.String()
}

// shrink leaves out steps and simplifies the others, for as long as the history fails the same check.
func (r runner) shrink(found *failure) *failure {
	for isShorter := true; isShorter; {
		isShorter = false
		for i := len(found.history) - 1; i >= 0; i-- {
			for _, replacement := range simpler(found.history[i]) {
				history := slices.Concat(found.history[:i], replacement, found.history[i+1:])
				if again := r.replay(history, found.violation); again != nil {
					found = again
					isShorter = true
					i = min(i, len(found.history))
					break
				}
			}
		}
	}
	return found
}

// simpler returns what to try in place of a step.
func simpler(s *step) [][]*step {
	candidates := [][]*step{nil}
	try := func(applies bool, simplify func(*step)) {
		if applies {
			changed := *s
			simplify(&changed)
			candidates = append(candidates, []*step{&changed})
		}
	}
	try(s.fault != fault{}, func(s *step) { s.fault = fault{} })
	if s.fault.meanwhile != nil {
		alone := *s
		alone.fault = fault{}
		other := s.fault.meanwhile
		candidates = append(candidates, []*step{other}, []*step{other, &alone}, []*step{&alone, other})
	}
	try(s.isLate, func(s *step) { s.isLate = false })
	try(s.isForOtherSite, func(s *step) { s.isForOtherSite = false })
	try(s.deniedIn != "", func(s *step) { s.deniedIn = "" })
	try(s.verb == signIn && s.browser != 0, func(s *step) { s.browser = 0 })
	return candidates
}
