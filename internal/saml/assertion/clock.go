package assertion

import (
	"time"

	"github.com/beevik/etree"
	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// clock checks the times in a message against now, allowing for skew.
type clock struct {
	now  time.Time
	skew time.Duration
}

// timeAttr reads a time (Core §1.3.3). It is zero only if the attribute is absent or empty.
func timeAttr(el *etree.Element, name string) (time.Time, error) {
	value := trimmedAttr(el, name)
	var parsed saml.RelaxedTime
	if err := parsed.UnmarshalText([]byte(value)); err != nil {
		return time.Time{}, malformed("expected a time as %s of the %s, got %.50q", name, el.Tag, value)
	}
	t := time.Time(parsed)
	if value != "" && t.IsZero() {
		t = t.Add(time.Nanosecond)
	}
	return t, nil
}

// checkIssued checks that el was issued neither in the future nor more than maxAge ago.
func (c *clock) checkIssued(el *etree.Element, maxAge time.Duration) (time.Time, error) {
	issued, err := c.checkNotFuture(el, "IssueInstant")
	if err != nil {
		return time.Time{}, err
	}
	if issued.IsZero() {
		return time.Time{}, malformed("expected an IssueInstant on the %s, got none", el.Tag)
	}
	if age := c.now.Sub(issued); age >= maxAge+c.skew {
		return time.Time{}, refusal.New(refusal.Expired,
			"the %s was issued at %s, %s before this clock's %s; expected less than %s plus a clock skew of %s",
			el.Tag, stamp(issued), age.Round(time.Millisecond), stamp(c.now), maxAge, c.skew)
	}
	return issued, nil
}

// checkWindow checks el's NotBefore and NotOnOrAfter (Core §2.4.1.2, §2.5.1.2), and returns the latter.
func (c *clock) checkWindow(el *etree.Element) (time.Time, error) {
	start, err := c.checkNotFuture(el, "NotBefore")
	if err != nil {
		return time.Time{}, err
	}
	end, err := timeAttr(el, "NotOnOrAfter")
	if err != nil || end.IsZero() {
		return time.Time{}, err
	}
	if late := c.now.Sub(end); late >= c.skew {
		return time.Time{}, refusal.New(refusal.Expired,
			"NotOnOrAfter of the %s is %s, %s before this clock's %s; the allowed clock skew is %s",
			el.Tag, stamp(end), late.Round(time.Millisecond), stamp(c.now), c.skew)
	}
	// Core §2.4.1.2, §2.5.1.2: NotBefore is the earlier. The clock skew must not open a window that is empty.
	if !start.IsZero() && !start.Before(end) {
		return time.Time{}, malformed("expected NotBefore of the %s to be before its NotOnOrAfter, got %s and %s",
			el.Tag, stamp(start), stamp(end)).
			Fix("Give assertions a lifetime of a few minutes at the IdP.")
	}
	return end, nil
}

// checkValidAtIssue refuses el if it was not valid within three minutes of when it was issued.
// It compares the IdP's times with each other, so our clock plays no part.
func checkValidAtIssue(el *etree.Element, issued time.Time) error {
	atIssue := clock{now: issued, skew: 3 * time.Minute}
	if _, err := atIssue.checkWindow(el); err != nil {
		return malformed("expected an assertion that was valid at its own IssueInstant, %s, got a %s from %.50q to %.50q",
			stamp(issued), el.Tag, trimmedAttr(el, "NotBefore"), trimmedAttr(el, "NotOnOrAfter"))
	}
	return nil
}

// checkNotFuture reads a time that must not be in the future.
func (c *clock) checkNotFuture(el *etree.Element, name string) (time.Time, error) {
	t, err := timeAttr(el, name)
	early := t.Sub(c.now)
	if err == nil && early > c.skew {
		err = refusal.New(refusal.NotYetValid, "%s of the %s is %s, %s after this clock's %s; the allowed clock skew is %s",
			name, el.Tag, stamp(t), early.Round(time.Millisecond), stamp(c.now), c.skew)
	}
	return t, err
}

// earliest returns the earlier of two ends, where zero means that there is none.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func stamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.999Z") }
