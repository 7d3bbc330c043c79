package rights

import (
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
)

// Epoch is when something was ended, in Unix microseconds, or zero. A login, a token's authorization,
// an invitation and a proposal each note the latest Epoch of the person that they are made by.
// One write thus ends them all, those being made at that moment too.
type Epoch int64

// Next returns an Epoch that follows e, whatever the clock says.
func (e Epoch) Next(now time.Time) Epoch { return max(e+1, Epoch(now.UnixMicro())) }

// Time is e on the clock of the node that began it.
func (e Epoch) Time() time.Time { return time.UnixMicro(int64(e)) }

// Extent is a reach as it was when something was taken away.
type Extent struct {
	Everywhere bool     `json:"everywhere,omitempty"`
	Orgs       []string `json:"reach,omitempty"`
}

// ExtentOf returns the present reach of a connection.
func ExtentOf(c *connection.Connection) Extent {
	return Extent{Everywhere: c.Rules.Reach.All(), Orgs: c.Rules.Reach.Listed()}
}

// Has reports whether org is in the extent.
func (e Extent) Has(org string) bool { return e.Everywhere || slices.Contains(e.Orgs, org) }

func (e Extent) includes(other Extent) bool {
	lacks := func(org string) bool { return !e.Has(org) }
	return e.Everywhere || !other.Everywhere && !slices.ContainsFunc(other.Orgs, lacks)
}

// End ends the credentials from before its Epoch, inside its Extent.
type End struct {
	Epoch Epoch `json:"epoch"`
	// By is the connection whose act it was, or "" for the operator.
	By string `json:"by,omitempty"`
	Extent
	// Partial marks an end that an enterprise's link has narrowed to its organizations. Any other also ends
	// what the account holds outside any organization, and its logins as such.
	Partial bool `json:"partial,omitempty"`
	// ByClock marks an end that came over a link which was made after it. Credentials that were made between
	// the two have not noted its epoch, so the time of their making decides.
	ByClock bool `json:"by_clock,omitempty"`
}

// nearTie is how far the clocks of two nodes may differ. Within it, an end wins.
const nearTie = time.Second

// precedes reports whether c was made before e.
func (c Credential) precedes(e End) bool {
	return c.Epoch < e.Epoch && (!e.ByClock || c.Made.Before(e.Epoch.Time().Add(nearTie)))
}

// crossesWhole is true for the operator's end, on a link that was there before it.
// A later link is a connection's doing.
func (e End) crossesWhole() bool { return e.By == "" && !e.ByClock }

// includes reports whether other ends nothing that e does not, on their account or beyond a link.
func (e End) includes(other End) bool {
	return e.Epoch >= other.Epoch && e.Extent.includes(other.Extent) &&
		(!e.Partial || other.Partial) && (!e.ByClock || other.ByClock) && (e.crossesWhole() || !other.crossesWhole())
}

// addEnd reports whether e was news to a.
func (a *Account) addEnd(e End) bool {
	if slices.ContainsFunc(a.Ends, func(have End) bool { return have.includes(e) }) {
		return false
	}
	a.Ends = append(slices.DeleteFunc(a.Ends, e.includes), e)
	return true
}

// End ends all that the person holds in the reach of the connection by or, for "", everywhere.
// keep is when all of that would have expired.
func (e Editor) End(subject, by string, now, keep time.Time) {
	end := End{Epoch: e.Epoch().Next(now), By: by, Extent: Extent{Everywhere: true}}
	if by != "" {
		end.Extent = ExtentOf(e.Connections[by].Connection)
	}
	a := e.Account(subject)
	a.addEnd(end)
	a.Keep = later(a.Keep, keep)
}

// LoginEpoch returns the epoch for a login whose assertion is no later than issued.
// That is before any end that has overtaken it. ok is false if such an end leaves nothing of the login.
func (p *Person) LoginEpoch(subject string, issued time.Time) (epoch Epoch, ok bool) {
	a := p.Account(subject)
	if revoked := max(p.Connections[a.Connection].Revoked, a.Since); revoked != 0 && issued.Before(revoked.Time()) {
		return 0, false
	}
	epoch = p.Epoch()
	for _, e := range a.Ends {
		if !issued.Before(e.Epoch.Time()) {
			continue
		}
		if !e.Partial {
			return 0, false
		}
		epoch = min(epoch, e.Epoch-1)
	}
	return epoch, true
}
