package laws

import (
	"encoding/json"
	"flag"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var mutate = flag.Bool("mutate", false, "take each law's rules out of the code, and demand that the histories notice")

// mutation takes one rule out of the product, by replacing text in a file below internal.
type mutation struct {
	rule     string
	law      law
	file     string
	from, to string
}

var mutations = []mutation{
	{
		rule: "an end follows a link", law: takingFollowsNames, file: "people/rights/settle.go",
		from: "ok && a.addEnd(carried)",
		to:   "ok && false && a.addEnd(carried)",
	},
	{
		rule: "a removal holds across an enterprise switch", law: takingFollowsNames, file: "people/rights/removals.go",
		from: "filter(crossing(p, r, a), holds)",
		to:   "filter([]string{}, holds)",
	},
	{
		rule: "an end crosses a link only in its organizations", law: actsInsideReach, file: "people/rights/links.go",
		from: "if l.Renamed || e.crossesWhole() {",
		to:   "if true {",
	},
	{
		rule: "an end holds for tokens and invitations", law: endedStaysEnded, file: "people/rights/holds.go",
		from: "h.Ended = h.Ended || e.Has(c.Org)",
		to:   "",
	},
	{
		rule: "groups that SCIM replaced do not return", law: endedStaysEnded, file: "people/rights/standing.go",
		from: "if profile.Epoch < c.ProvidedSince {",
		to:   "if false {",
	},
	{
		rule: "stored roles pass along a link", law: nothingIsLost, file: "people/rights/grants.go",
		from: "all.Give(gift.StoredGrant)",
		to:   "_ = gift",
	},
}

// apply returns the path of the file and its mutated text. It fails the test unless from is there exactly once.
func (m mutation) apply(t *testing.T) (path, text string) {
	t.Helper()
	path, err := filepath.Abs(filepath.Join(moduleRoot, "internal", m.file))
	testenv.Must(t, err)
	text = testenv.ReadFile(t, path)
	if count := strings.Count(text, m.from); count != 1 {
		t.Fatalf("%s has %q %d times; rewrite the mutation that takes out the rule %q", m.file, m.from, count, m.rule)
	}
	return path, strings.Replace(text, m.from, m.to, 1)
}

func TestEachLawHasMutationsThatApply(t *testing.T) {
	laws := map[law]bool{}
	for _, m := range mutations {
		m.apply(t)
		laws[m.law] = true
	}
	testenv.Equal(t, "the number of laws with a mutation", len(laws), 4)
}

// TestTheLawsFailWithoutTheirRules builds this package once for each mutation, and checks only the mutation's law.
func TestTheLawsFailWithoutTheirRules(t *testing.T) {
	if !*mutate {
		t.Skip("it takes minutes; pass -mutate")
	}
	for _, m := range mutations {
		t.Run(m.rule, func(t *testing.T) {
			path, text := m.apply(t)
			mutant := testenv.WriteFile(t, filepath.Join(t.TempDir(), "mutant.go"), []byte(text))
			overlay, err := json.Marshal(map[string]map[string]string{"Replace": {path: mutant}})
			testenv.Must(t, err)
			overlayPath := testenv.WriteFile(t, filepath.Join(t.TempDir(), "overlay.json"), overlay)

			output, err := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", overlayPath, ".",
				"-run", "TestLawsOnTheFileStore", "-histories", "1000", "-law", fmt.Sprint(m.law)).CombinedOutput()
			if err == nil || !strings.Contains(string(output), fmt.Sprintf("law %d: ", m.law)) {
				t.Fatalf("law %d did not fail:\n%s", m.law, output)
			}
			t.Logf("%s", output)
		})
	}
}
