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
	earlier := func(l *login) { l.IssueInstant, l.NotBefore = now.Add(-10*time.Minute), now.Add(-10*time.Minute) }
	// A twin is on the last millisecond that passes.
	begins := func(path, name string) refusedCase {
		return refusedCase{path + " " + name, issued(at(path, name, skew)), issued(at(path, name, skew+ms)), refusal.NotYetValid, "3m0.001s after"}
	}
	ends := func(path string) refusedCase {
		return refusedCase{path + " ends", all(earlier, issued(at(path, "NotOnOrAfter", ms-skew))), issued(at(path, "NotOnOrAfter", -skew)), refusal.Expired, "3m0s before"}
	}
	aged := func(age time.Duration) change {
		return all(func(l *login) { l.NotBefore = time.Time{} }, issued(at(".", "IssueInstant", -age)))
	}
	const bad = refusal.MalformedResponse
	runRefused(t, []refusedCase{
		begins(".", "IssueInstant"), begins("./Conditions", "NotBefore"), begins(data, "NotBefore"), begins("./AuthnStatement", "AuthnInstant"),
		ends("./Conditions"), ends(data),
		{"old assertion", aged(MaxAge + skew - ms), aged(MaxAge + skew), refusal.Expired, "1h3m0s before"},
		{"old response", nil, tampered(at(".", "IssueInstant", -2*MaxAge)), refusal.Expired, "Response"},
		{"year one", nil, issued(set("./Conditions", "NotOnOrAfter", "0001-01-01T00:00:00Z")), refusal.Expired, "0001"},
		{"no IssueInstant", nil, issued(unset(".", "IssueInstant")), bad, "expected an IssueInstant"},
		{"no AuthnInstant", nil, func(l *login) { l.AuthnInstant = time.Time{} }, bad, "AuthnInstant"},
		{"unreadable end", nil, issued(set("./Conditions", "NotOnOrAfter", "soon")), bad, "expected a time"},
		{"unreadable session end", nil, issued(set("./AuthnStatement", "SessionNotOnOrAfter", "soon")), bad, "expected a time"},
		{"not valid when issued", nil, all(earlier, issued(at("./Conditions", "NotBefore", 0))), bad, "own IssueInstant"},
		{"not confirmable when issued", nil, all(earlier, issued(func(el *etree.Element) {
			unset("./Conditions", "NotBefore")(el)
			at(data, "NotBefore", 0)(el)
		})), bad, "got a SubjectConfirmationData from"},
	})
}

func TestClockSkew(t *testing.T) {
	for _, c := range []struct {
		skew, off time.Duration // off is how far this clock is ahead of the IdP's
		want      refusal.Code
	}{
		{skew, 2 * time.Minute, ""},
		{skew, -2 * time.Minute, ""},
		{skew, -10 * time.Minute, refusal.NotYetValid},
		{skew, 10 * time.Minute, refusal.Expired},
		{30 * time.Minute, -20 * time.Minute, ""},
		{30 * time.Minute, 20 * time.Minute, ""},
		{0, -time.Second, refusal.NotYetValid},
		{-time.Hour, 0, ""},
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
	older := `<saml:AuthnStatement AuthnInstant="2030-05-06T01:00:00Z" SessionIndex="old" SessionNotOnOrAfter="2030-05-06T09:00:00Z"/>`
	l.BeforeAssertionSigned = func(a *etree.Element) {
		insert(".", older)(a)
		insert(".", `<saml:AuthnStatement AuthnInstant="2030-05-06T02:00:00Z"/>`)(a)
	}
	a := l.accepted(t)
	if !a.AuthnInstant.Equal(now) || a.SessionIndex != l.SessionIndex || stamp(a.SessionNotOnOrAfter) != "2030-05-06T09:00:00Z" {
		t.Errorf("got %+v", a)
	}
}
