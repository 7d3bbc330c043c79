package migration

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
)

// onward takes further steps on the records that a node has migrated, once it has given its answers.
type onward struct {
	*history
	t       *testing.T
	node    *node
	answers answers
}

func (h *history) goOn(t *testing.T, n *node, given answers) {
	o := onward{history: h, t: t, node: n, answers: given}
	var deletions, revocations, renames int
	for i, someone := range h.people {
		renames += o.renameRemoved(someone)
		if i%2 == 0 {
			deletions += o.deleteTokens(someone)
		}
		revocations += o.revoke(someone)
	}
	if deletions == 0 || revocations == 0 || renames == 0 && h.customers[0].scim {
		t.Errorf("the history has too little to go on with: %d tokens deleted, %d credentials revoked, "+
			"%d removed site managers renamed", deletions, revocations, renames)
	}
}

func (o onward) fail(someone *person, what string, c *credential) {
	o.t.Helper()
	o.t.Errorf("%s: %s, after this story of %s:\n%s", c.label, what, someone.id, someone.story)
}

// admittedAs lists the names as which a credential is let in anywhere.
func (o onward) admittedAs(someone *person, c *credential) (names []name) {
	for _, org := range orgs {
		if a := admission(o.t, o.node.enter(c.proof, o.customers[someone.customer], org)); a.refusal == "" {
			names = append(names, a.subject)
		}
	}
	return names
}

// deleteTokens has each session delete the tokens that act as its own user. It returns how many there were.
func (o onward) deleteTokens(someone *person) (count int) {
	for _, session := range someone.credentials {
		if session.tokenID != "" {
			continue
		}
		users := o.admittedAs(someone, session)
		for _, token := range someone.credentials {
			if len(users) == 0 || token.tokenID == "" || !slices.Contains(o.admittedAs(someone, token), users[0]) {
				continue
			}
			count++
			if o.node.delete(session.proof, "tokens/"+token.tokenID).Status != http.StatusNoContent {
				o.fail(someone, "its owner cannot delete it with "+session.label, token)
			} else if slices.Contains(o.admittedAs(someone, token), users[0]) {
				o.fail(someone, "it works after its deletion", token)
			}
		}
	}
	return count
}

// revoke revokes the person's present names in another spelling, and returns how many credentials that had to end.
func (o onward) revoke(someone *person) (count int) {
	live := slices.DeleteFunc(slices.Clone(someone.credentials), func(c *credential) bool {
		return len(o.admittedAs(someone, c)) == 0 || someone.mayBeAnothers(c)
	})
	for _, s := range sides {
		spelling := name{side: s, user: strings.ToUpper(someone.accounts[s].user)}
		expect.Status(o.t, o.node.revoke(o.customers[someone.customer].subject(spelling)), http.StatusOK)
	}
	for _, c := range live {
		if len(o.admittedAs(someone, c)) > 0 {
			o.fail(someone, "it outlasts a revocation of the person's present names", c)
		}
	}
	return len(live)
}

// mayBeAnothers reports whether a credential has a former name that nothing ties to the person any more:
// someone has signed in with it since the rename, or the SCIM user is gone.
func (p *person) mayBeAnothers(c *credential) bool {
	maker := c.login.folded()
	i := slices.IndexFunc(p.story, func(e event) bool { return e.action == renamed && e.former.folded() == maker })
	return i >= 0 && slices.ContainsFunc(p.story[i:], func(e event) bool {
		reused := (e.action == signedIn || e.action == refusedLogin) && e.name.folded() == maker
		return reused || e.name.side == maker.side && slices.Contains([]action{deleted, forgotten}, e.action)
	})
}

// renameRemoved has SCIM give a new name and address to someone whose removal as site manager held at their last
// login. The removal must still hold. It returns how many renames it made.
func (o onward) renameRemoved(someone *person) (count int) {
	c := o.configAt(asManager, someone.customer)
	for _, s := range sides {
		said := someone.claimsAt(s, admin)
		q := question{stage: asManager, topic: login, customer: someone.customer, person: someone}
		q.side = s
		q.name = said.name
		denied := slices.DeleteFunc(c.served(s), func(org string) bool {
			q.org = org
			return o.answers[q].has(admin) || o.answers[q].refusal == "deactivated"
		})
		if !c.scim || c.scimGroups || len(denied) == 0 {
			continue
		}
		service := o.node.scim(c, s)
		ids := service.Get(scimclient.Filtered("/Users", `userName eq "`+said.user+`"`)).IDs()
		if len(ids) == 0 {
			continue
		}
		count++
		said.user = someone.id + "-married"
		said.address = c.address(said.user + "-" + string(s))
		service.PatchUser(ids[0], renaming(said.user, said.address)...)
		someone.accounts[s].user = said.user
		session, _ := o.node.signIn(c, said)
		for _, org := range denied {
			if admission(o.t, o.node.enter(session, c, org)).has(admin) {
				o.t.Errorf("a rename made %s a site manager in %s again, after this story:\n%s",
					said.name, org, someone.story)
			}
		}
	}
	return count
}
