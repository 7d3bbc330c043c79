package laws

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// pass is what the gate would forward. It is zero for a request that is refused.
type pass struct {
	subject name
	roles   []string
}

func (p pass) isRefused() bool { return p.subject == "" }

func (p pass) has(role string) bool { return slices.Contains(p.roles, role) }

func (p pass) String() string {
	if p.isRefused() {
		return "refused"
	}
	return fmt.Sprintf("%s with %s", p.subject, strings.Join(p.roles, ","))
}

// find returns who has the credentials, or nil. It asks as the gate does, through the node's cache.
func (w *world) find(credentials caller.Credentials) *access.Caller {
	n := w.node
	query := &caller.Query{Credentials: credentials, Origin: n.links.Hub, Connections: n.connections, At: w.now()}
	found, err := n.callers.Find(w.t.Context(), query)
	if err != nil && refusal.CodeOf(err) != refusal.InvalidToken {
		testenv.Must(w.t, err)
	}
	if found == nil {
		return nil
	}
	return found.Caller
}

// decide is for a route in org. If connections are given, the route takes no others.
func (w *world) decide(who *access.Caller, org string, connections ...string) pass {
	if who == nil {
		return pass{}
	}
	policy := &access.Policy{Connections: connections}
	decision, _ := access.NewDirectory(w.node.connections).Decide(who, policy, access.Scope{Org: org}, w.now())
	if decision == nil {
		return pass{}
	}
	return pass{subject: name(decision.Principal.Subject), roles: slices.Sorted(slices.Values(decision.Roles))}
}

// roster is what the members page has for one site.
type roster struct {
	Members []struct {
		Subject name
		Grants  []struct {
			Name, Org string
			NotIn     []string `json:"not_in"`
		}
	}
	Invitations []struct{ ID, Email, Role string }
}

func (b *browser) roster(org string) roster {
	return decode[roster](b.w.t, b.send(http.MethodGet, "api/members?org="+org, ""))
}

// lines leaves out the owners, whose logins are not steps.
func (r roster) lines(org string) []string {
	var lines []string
	for _, member := range r.Members {
		if member.Subject == ownerOf(member.Subject.conn()) {
			continue
		}
		for _, g := range member.Grants {
			if cmp.Or(g.Org, org) == org && !slices.Contains(g.NotIn, org) {
				lines = append(lines, fmt.Sprintf("%s is %s", member.Subject, g.Name))
			}
		}
	}
	for _, invitation := range r.Invitations {
		lines = append(lines, fmt.Sprintf("%s is invited as %s", invitation.Email, invitation.Role))
	}
	slices.Sort(lines)
	return lines
}

// held is a credential in one organization. A session counts once for each of its identities.
type held struct {
	kind kind
	// step is the number of the step that made it.
	step int
	org  string
}

func (h held) String() string { return fmt.Sprintf("the %s of step %d in %s", h.kind, h.step, h.org) }

func sortedHeld[T any](m map[held]T) []held {
	return slices.SortedFunc(maps.Keys(m), func(a, b held) int {
		return cmp.Or(cmp.Compare(a.step, b.step), cmp.Compare(a.org, b.org))
	})
}

// observation is what can be seen from outside at one moment.
type observation struct {
	config config
	// passes has the credentials that work.
	passes map[held]pass
}

// observe tries every session and token of the history in every organization. It sets p.seen.
func (p *player) observe() observation {
	seen := observation{config: p.node.config, passes: map[held]pass{}}
	try := func(of kind, step int, credentials caller.Credentials, connections ...string) {
		who := p.find(credentials)
		for _, org := range allOrgs {
			if passed := p.decide(who, org, connections...); !passed.isRefused() {
				seen.passes[held{kind: of, step: step, org: org}] = passed
			}
		}
	}
	for step, id := range p.identities {
		try(sessionKind, step, id.browser.credentials(), id.name.conn())
	}
	for step, token := range p.made[tokenKind] {
		try(tokenKind, step, token.credentials())
	}
	p.seen = seen
	return seen
}

// membersOutside returns the members pages of the organizations that are not among orgs, as the owners of
// those connections see them.
func (p *player) membersOutside(orgs, connections []string) map[string][]string {
	pages := map[string][]string{}
	for _, org := range allOrgs {
		for _, conn := range connections {
			if !slices.Contains(orgs, org) && p.node.config.serves(conn, org) {
				pages[org+" at "+conn] = p.owner(conn).roster(org).lines(org)
			}
		}
	}
	return pages
}
