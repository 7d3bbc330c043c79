package assertion

import (
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

func TestTimeRefusals(t *testing.T) {
	const data, ms = ".//SubjectConfirmationData", time.Millisecond
	at := func(path, name string, offset time.Duration) edit { return set(path, name, stamp(now.Add(offset))) }
	earlier := func(l *login) {
		l.IssueInstant = now.Add(-10 * time.Minute)
		l.NotBefore = now.Add(-10 * time.Minute)
	}
	// A twin is on the last millisecond that passes.
	begins := func(path, name string) refusedCase {
		return refusedCase{
			name:   path + " " + name,
			base:   issued(at(path, name, skew)),
			change: issued(at(path, name, skew+ms)),
			code:   refusal.NotYetValid,
			detail: "3m0.001s after",
		}
	}
	ends := func(path string) refusedCase {
		return refusedCase{
			name:   path + " ends",
			base:   all(earlier, issued(at(path, "NotOnOrAfter", ms-skew))),
			change: issued(at(path, "NotOnOrAfter", -skew)),
			code:   refusal.Expired,
			detail: "3m0s before",
		}
	}
	aged := func(age time.Duration) change {
		return all(func(l *login) { l.NotBefore = time.Time{} }, issued(at(".", "IssueInstant", -age)))
	}
	const bad = refusal.MalformedResponse
	runRefused(t, []refusedCase{
		begins(".", "IssueInstant"),
		begins("./Conditions", "NotBefore"),
		begins(data, "NotBefore"),
		begins("./AuthnStatement", "AuthnInstant"),
		ends("./Conditions"),
		ends(data),
		{
			name:   "old assertion",
			base:   aged(MaxAge + skew - ms),
			change: aged(MaxAge + skew),
			code:   refusal.Expired,
			detail: "1h3m0s before",
		},
		{
			name:   "old response",
			change: tampered(at(".", "IssueInstant", -2*MaxAge)),
			code:   refusal.Expired,
			detail: "Response",
		},
		{
			name:   "year one",
			change: issued(set("./Conditions", "NotOnOrAfter", "0001-01-01T00:00:00Z")),
			code:   refusal.Expired,
			detail: "0001",
		},
		{
			name:   "no IssueInstant",
			change: issued(unset(".", "IssueInstant")),
			code:   bad,
			detail: "expected an IssueInstant",
		},
		{
			name:   "no AuthnInstant",
			change: func(l *login) { l.AuthnInstant = time.Time{} },
			code:   bad,
			detail: "AuthnInstant",
		},
		{
			name:   "unreadable end",
			change: issued(set("./Conditions", "NotOnOrAfter", "soon")),
			code:   bad,
			detail: "expected a time",
		},
		{
			name:   "unreadable session end",
			change: issued(set("./AuthnStatement", "SessionNotOnOrAfter", "soon")),
			code:   bad,
			detail: "expected a time",
		},
		{
			name:   "not valid when issued",
			change: all(earlier, issued(at("./Conditions", "NotBefore", 0))),
			code:   bad,
			detail: "own IssueInstant",
		},
		{
			name: "not confirmable when issued",
			change: all(earlier, issued(func(el *etree.Element) {
				unset("./Conditions", "NotBefore")(el)
				at(data, "NotBefore", 0)(el)
			})),
			code:   bad,
			detail: "got a SubjectConfirmationData from",
		},
	})
}

func TestClockSkew(t *testing.T) {
	for _, c := range []struct {
		skew, off time.Duration // off is how far this clock is ahead of the IdP's
		want      refusal.Code
	}{
		{skew: skew, off: 2 * time.Minute, want: ""},
		{skew: skew, off: -2 * time.Minute, want: ""},
		{skew: skew, off: -10 * time.Minute, want: refusal.NotYetValid},
		{skew: skew, off: 10 * time.Minute, want: refusal.Expired},
		{skew: 30 * time.Minute, off: -20 * time.Minute, want: ""},
		{skew: 30 * time.Minute, off: 20 * time.Minute, want: ""},
		{skew: 0, off: -time.Second, want: refusal.NotYetValid},
		{skew: -time.Hour, off: 0, want: ""},
	} {
		l := newLogin()
		l.v.ClockSkew = c.skew
		if _, err := l.v.Verify(l.XML(), now.Add(c.off)); refusal.CodeOf(err) != c.want {
			t.Errorf("skew %s, off by %s: got %v, want %q", c.skew, c.off, err, c.want)
		}
	}
}

func TestUsableUntilIsExact(t *testing.T) {
	for name, c := range map[string]change{
		"plain":            all(),
		"long window":      func(l *login) { l.NotOnOrAfter = now.AddDate(1, 0, 0) },
		"short bearer":     issued(set(".//SubjectConfirmationData", "NotOnOrAfter", stamp(now.Add(time.Minute)))),
		"short conditions": issued(set("./Conditions", "NotOnOrAfter", stamp(now.Add(time.Minute)))),
		"a later bearer": issued(func(a *etree.Element) {
			repeat(".//SubjectConfirmation")(a)
			set(".//SubjectConfirmationData", "NotOnOrAfter", stamp(now.Add(time.Minute)))(a)
		}),
	} {
		t.Run(name, func(t *testing.T) {
			l := newLogin()
			c(l)
			until := l.accepted(t).UsableUntil
			l.v.ClockSkew = 100 * MaxClockSkew
			if _, err := l.v.Verify(l.XML(), until.Add(-time.Millisecond)); err != nil {
				t.Errorf("just before: %v", err)
			}
			_, err := l.v.Verify(l.XML(), until)
			wantRefusal(t, err, refusal.Expired, "")
		})
	}
}

func TestSeveralAuthnStatements(t *testing.T) {
	l := newLogin()
	l.SessionNotOnOrAfter = now.Add(8 * time.Hour)
	older := `<saml:AuthnStatement AuthnInstant="2030-05-06T01:00:00Z" ` +
		`SessionIndex="old" SessionNotOnOrAfter="2030-05-06T09:00:00Z"/>`
	l.BeforeAssertionSigned = func(a *etree.Element) {
		insert(".", older)(a)
		insert(".", `<saml:AuthnStatement AuthnInstant="2030-05-06T02:00:00Z"/>`)(a)
	}
	a := l.accepted(t)
	if !a.AuthnInstant.Equal(now) || a.SessionIndex != l.SessionIndex ||
		stamp(a.SessionNotOnOrAfter) != "2030-05-06T09:00:00Z" {
		t.Errorf("got %+v", a)
	}
}
