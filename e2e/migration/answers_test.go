package migration

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

// stage is when a question is asked.
type stage string

const (
	atUpgrade stage = "1. at the upgrade"
	// A change of each enterprise's mode shows what lay dormant.
	afterSwitch stage = "2. after the next switch"
	// Everyone then signs in at both connections: with no groups, and then as a site manager.
	withoutGroups stage = "3. at a login without groups"
	asManager     stage = "4. at a login as site manager"
)

// topic is what a question is about.
type topic string

const (
	entry      topic = "entry"
	tokenList  topic = "token list"
	member     topic = "member"
	invitation topic = "invitation"
	proposal   topic = "proposal"
	roster     topic = "roster"
	resource   topic = "SCIM"
	login      topic = "login"
	guestLogin topic = "guest's login"
)

// question is one thing that a node can be asked. Fields that do not apply to its topic are zero.
type question struct {
	stage    stage
	topic    topic
	customer int
	// person is nil for what concerns a whole customer.
	person *person
	// credential is who enters, or the token that is listed to the session viewer.
	credential, viewer *credential
	// side is the connection through which an owner or SCIM asks, or someone signs in.
	side side
	org  string
	// name is who is listed or signs in, and key tells other things apart.
	name name
	key  string
}

func (q question) String() string {
	text := fmt.Sprintf("%s: c%d %s", q.stage, q.customer, q.topic)
	if q.credential != nil {
		text += " of " + q.credential.label
	}
	if q.name.user != "" {
		text += " " + q.name.String()
	}
	if q.key != "" {
		text += " " + q.key
	}
	if q.viewer != nil {
		text += " as seen by " + q.viewer.label
	}
	if q.side != "" {
		text += " through " + string(q.side)
	}
	return fmt.Sprintf("%s at %q", text, q.org)
}

// answer is what a node said. The zero answer is that of something which is not listed.
type answer struct {
	// refusal is the error's code, or "".
	refusal string
	subject name
	roles   []role
	// dormant and removedBy are marks on the members page.
	dormant   bool
	removedBy string
	// detail has all the rest: other headers, or other fields.
	detail string
}

// role has only a Name when it comes from a header.
type role struct {
	Name  string   `json:"name"`
	Org   string   `json:"org"`
	By    string   `json:"granted_by"`
	NotIn []string `json:"not_in"`
}

func (r role) String() string {
	text := r.Name
	if r.Org != "" {
		text += " in " + r.Org
	}
	if r.By != "" {
		text += " by " + r.By
	}
	if len(r.NotIn) > 0 {
		text += fmt.Sprint(" not in ", slices.Compact(slices.Sorted(slices.Values(r.NotIn))))
	}
	return text
}

func (a answer) String() string {
	switch {
	case a.refusal != "":
		return a.refusal
	case a.subject.user != "":
		return fmt.Sprintf("%s %q %s %s", a.subject, a.roles, a.detail, a.mark())
	}
	return cmp.Or(a.detail, "not listed")
}

// mark is what a member is marked with or, for anything else that is listed, that it is.
func (a answer) mark() string {
	switch {
	case a.dormant:
		return "dormant"
	case a.removedBy != "":
		return "removed by " + a.removedBy
	case a.subject.user == "" && a.detail != "":
		return "listed"
	}
	return ""
}

// roleNames is what X-Roles has.
func (a answer) roleNames() string {
	var names []string
	for _, r := range a.roles {
		names = append(names, r.Name)
	}
	return strings.Join(names, ",")
}

func (a answer) has(roleName string) bool {
	return slices.ContainsFunc(a.roles, func(r role) bool { return r.Name == roleName })
}

// refusalOf returns the code of a refusal. A failure of the node ends the test.
func refusalOf(t testing.TB, reply testclient.Reply) answer {
	if reply.Code() == "" || reply.Status >= http.StatusInternalServerError {
		t.Fatalf("neither served nor refused: %s", reply)
	}
	return answer{refusal: reply.Code()}
}

// admission reads the reply to a request for a protected page.
func admission(t testing.TB, reply testclient.Reply) answer {
	if reply.Status != http.StatusOK {
		return refusalOf(t, reply)
	}
	lines := strings.Split(reply.Body, "\n") // those of echo
	a := answer{subject: nameOf(lines[0]), detail: lines[4]}
	for each := range strings.SplitSeq(lines[3], ",") {
		a.roles = append(a.roles, role{Name: each})
	}
	if lines[1] != a.subject.user || lines[2] != a.roles[0].Name {
		t.Errorf("X-User or X-Role contradicts the other headers: %q", lines)
	}
	return a
}

// answers has all that a node said of a history.
type answers map[question]answer

// survey asks one node about a history.
type survey struct {
	*history
	node    *node
	stage   stage
	answers answers
}

// switched returns the customers, each with its enterprise in another mode.
func (h *history) switched() []customer {
	customers := slices.Clone(h.customers)
	for i, c := range customers {
		customers[i].mode = modes[(slices.Index(modes, c.mode)+1+i%2)%len(modes)]
	}
	return customers
}

// configAt returns a customer's configuration at a stage.
func (h *history) configAt(s stage, customer int) customer {
	if s == atUpgrade {
		return h.customers[customer]
	}
	return h.switched()[customer]
}

// ask goes through all stages on a node that runs on a copy of the history's store. It changes that copy,
// and leaves the node with the switched configuration.
func (h *history) ask(n *node) answers {
	s := survey{history: h, node: n, stage: atUpgrade, answers: answers{}}
	s.askHoldings()
	s.askSCIM()

	n.reload(h.switched()...)
	s.stage = afterSwitch
	s.askHoldings()

	s.stage = withoutGroups
	s.askGuests()
	s.askLogins()
	s.stage = asManager
	s.askLogins(admin)
	return s.answers
}

func (s *survey) about(what topic, someone *person) question {
	return question{stage: s.stage, topic: what, customer: someone.customer, person: someone}
}

func (s *survey) askHoldings() {
	s.askCredentials()
	for i := range s.customers {
		for _, through := range sides {
			s.askRosters(i, through)
		}
	}
}

func (s *survey) askCredentials() {
	for _, someone := range s.people {
		for _, c := range someone.credentials {
			q := s.about(entry, someone)
			q.credential = c
			s.askEntries(q, c.proof)
			if c.tokenID == "" {
				s.askTokenList(someone, c)
			}
		}
	}
}

var keptOut = answer{refusal: "kept out"}

// askEntries asks q at each scope.
func (s *survey) askEntries(q question, p proof) {
	for _, q.org = range s.customers[q.customer].scopes() {
		if q.org == noOrg && p.header == "Cookie" { // that would only show how many organizations are open to it
			continue
		}
		a := admission(s.node.T, s.node.enter(p, s.customers[q.customer], q.org))
		// Whether an organization is chosen, or a login has nothing at all, follows from the other scopes' answers.
		if q.org == noOrg && !strings.HasPrefix(a.detail, "org= ") || q.topic != entry && a.refusal != "" {
			a = keptOut
		}
		s.answers[q] = a
	}
}

func (s *survey) askTokenList(someone *person, session *credential) {
	reply := s.node.get(session.proof, "tokens")
	if reply.Status != http.StatusOK {
		refusalOf(s.node.T, reply)
		return
	}
	type token struct {
		ID, Name, Created, Expires string
		Organizations              []string
	}
	for _, listed := range expect.JSON[struct{ Tokens []token }](s.node.T, reply, http.StatusOK).Tokens {
		i := slices.IndexFunc(someone.credentials, func(c *credential) bool { return c.tokenID == listed.ID })
		if i < 0 {
			s.node.T.Fatalf("%s sees a token of %s", someone.id, listed.Name)
		}
		q := s.about(tokenList, someone)
		q.viewer = session
		q.credential = someone.credentials[i]
		// There is an answer for each organization, and one for the token as such.
		s.answers[q] = answer{detail: fmt.Sprint(listed.Name, " ", listed.Created, " ", listed.Expires)}
		for _, org := range listed.Organizations {
			_, q.org, _ = strings.Cut(org, "-")
			s.answers[q] = answer{detail: "listed"}
		}
	}
}

// membersPage is the answer of the members API.
type membersPage struct {
	Members []struct {
		Subject, Email, SCIM string
		Grants               []role
		Dormant              bool
		DemotedBy            string `json:"demoted_by"`
	}
	Invitations []struct{ ID, Email, Role, By, Expires string }
	Proposals   []struct{ ID, Subject, By, Expires string }
	Sites       []string
}

// askRosters has a connection's owner look at the members of each site, and at the site managers.
func (s *survey) askRosters(customer int, through side) {
	c := s.configAt(s.stage, customer)
	if len(c.served(through)) == 0 {
		return
	}
	owner, reply := s.node.signIn(c, ownerAt(c, through))
	expect.Status(s.node.T, reply, http.StatusOK)
	for _, org := range append(c.served(through), noOrg) {
		page := expect.JSON[membersPage](s.node.T, s.node.get(owner, "members?org="+c.org(org)), http.StatusOK)
		s.notePage(question{stage: s.stage, topic: roster, customer: customer, side: through, org: org}, page)
	}
}

func (s *survey) notePage(whole question, page membersPage) {
	s.answers[whole] = answer{detail: fmt.Sprint("sites ", page.Sites)}
	for _, m := range page.Members {
		q := whole
		q.topic = member
		q.name = nameOf(m.Subject)
		q.person = s.personNamed(q.name.user)
		for i := range m.Grants {
			if q.org != noOrg { // the list of site managers has the exceptions, which concern other sites
				isElsewhere := func(id string) bool { return !strings.HasSuffix(id, q.org) }
				m.Grants[i].NotIn = slices.DeleteFunc(m.Grants[i].NotIn, isElsewhere)
			}
		}
		slices.SortFunc(m.Grants, func(a, b role) int { return strings.Compare(a.String(), b.String()) })
		detail := fmt.Sprintf("email=%s scim=%s", m.Email, m.SCIM)
		s.answers[q] = answer{
			subject:   q.name,
			roles:     m.Grants,
			dormant:   m.Dormant,
			removedBy: m.DemotedBy,
			detail:    detail,
		}
	}
	for _, i := range page.Invitations {
		q := whole
		q.topic = invitation
		q.key = i.Email + " " + i.Role
		q.person = s.personNamed(i.Email)
		s.answers[q] = answer{detail: fmt.Sprint(i)}
	}
	for _, p := range page.Proposals {
		q := whole
		q.topic = proposal
		q.name = nameOf(p.Subject)
		q.person = s.personNamed(q.name.user)
		s.answers[q] = answer{detail: fmt.Sprint(p)}
	}
}

// askSCIM notes each user and group as it is listed, with its place in the list.
func (s *survey) askSCIM() {
	for i, c := range s.customers {
		if !c.scim {
			continue
		}
		for _, through := range sides {
			for _, endpoint := range []string{"/Users", "/Groups"} {
				reply := s.node.scim(c, through).Send(http.MethodGet, endpoint, "")
				list := expect.JSON[struct{ Resources []map[string]json.RawMessage }](s.node.T, reply, http.StatusOK)
				for place, document := range list.Resources {
					q := question{stage: s.stage, topic: resource, customer: i, side: through}
					q.key = fmt.Sprint(endpoint, " ", place)
					s.answers[q] = answer{detail: fmt.Sprintf("%s", document)} // which sorts the keys
				}
			}
		}
	}
}

// askLogin notes the refusal of a login, or else what its session gets, at each scope.
func (s *survey) askLogin(q question, said claims) {
	q.name = said.name
	q.side = said.side
	session, reply := s.node.signIn(s.customers[q.customer], said)
	if reply.Status == http.StatusOK {
		s.askEntries(q, session)
		return
	}
	refused := refusalOf(s.node.T, reply)
	if refused.refusal == "no_grants" {
		refused = keptOut
	}
	for _, q.org = range orgs {
		s.answers[q] = refused
	}
}

func (s *survey) askLogins(groups ...string) {
	for _, someone := range s.people {
		for _, through := range sides {
			if len(s.configAt(s.stage, someone.customer).served(through)) > 0 {
				s.askLogin(s.about(login, someone), someone.claimsAt(through, groups...))
			}
		}
	}
}

// claimsAt is what an IdP says of the person at present.
func (p *person) claimsAt(s side, groups ...string) claims {
	return claims{name: name{side: s, user: p.accounts[s].user}, address: p.accounts[s].address, groups: groups}
}

// askGuests has each guest follow their invitation.
func (s *survey) askGuests() {
	for _, someone := range s.people {
		c := s.configAt(s.stage, someone.customer)
		for _, e := range someone.story {
			through := own
			if !c.serves(own, e.org) {
				through = enterprise
			}
			if e.action == invitedGuest && c.serves(through, e.org) {
				user, _, _ := strings.Cut(e.address, "@")
				guest := claims{name: name{side: through, user: user}, address: e.address}
				s.askLogin(s.about(guestLogin, someone), guest)
			}
		}
	}
}

// difference is a question that got two answers.
type difference struct {
	question
	before, after answer
	// unexplained is the first of its aspects that no law demands, if that was asked.
	unexplained string
}

func (d difference) String() string {
	return fmt.Sprintf("%s %s\n\twas %s\n\tis  %s", d.question, d.unexplained, d.before, d.after)
}

// differences lists the questions whose answers differ, in order.
func differences(before, after answers) (found []difference) {
	all := maps.Clone(before)
	maps.Copy(all, after)
	for q := range all {
		if before[q].String() != after[q].String() {
			found = append(found, difference{question: q, before: before[q], after: after[q]})
		}
	}
	slices.SortFunc(found, func(a, b difference) int { return strings.Compare(a.String(), b.String()) })
	return found
}

// report fails the test once for each person who has differences, and tells their story.
func report(t *testing.T, found []difference) {
	t.Helper()
	const shown = 3
	byPerson := map[*person][]string{}
	for _, d := range found {
		byPerson[d.person] = append(byPerson[d.person], d.String())
	}
	for someone, all := range byPerson {
		text := strings.Join(all[:min(len(all), shown)], "\n")
		if someone != nil {
			text += "\nafter this story of " + someone.id + ":\n" + someone.story.String()
		}
		t.Errorf("%d answers differ, such as:\n%s", len(all), text)
	}
}
