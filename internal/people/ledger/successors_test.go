package ledger

import (
	"slices"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestALeaversRecordGivenToAnotherInheritsNothing(t *testing.T) {
	for name, steps := range map[string][][]operation{
		"in one request":        {{set(ExternalID, "2"), set(Active, "true")}},
		"in two":                {{set(ExternalID, "2")}, {set(Active, "true")}},
		"by way of no ID first": {{func(r *Resource) { r.Set(ExternalID) }}, {set(ExternalID, "2"), set(Active, "true")}},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, newFile(t), UserName)
			id := n.user("maiden", set(ExternalID, "1"))
			n.set(id, UserName, "ada")
			staff := n.group("staff", id)
			n.set(id, Active, "false")
			for _, operations := range steps {
				n.save(User, id, operations...)
			}
			n.want("ada", "provisioned", "maiden", "deactivated")
			testenv.Equal(t, "the erasure of her name", slices.Contains(n.asked, "erase ada"), true)
			group, err := n.Get(t.Context(), Group, staff, true)
			testenv.Must(t, err)
			testenv.Equal(t, "the members of her group", len(group.Members), 0)
		})
	}
}

func TestTheSamePersonKeepsWhatTheyHad(t *testing.T) {
	n := newNode(t, newFile(t), UserName)
	id := n.user("ada")
	n.group("staff", id)
	n.set(id, Active, "false")
	n.save(User, id, set(ExternalID, "first"), set(Active, "true"))
	n.set(id, ExternalID, "changed while active")
	n.set(id, Active, "false")
	n.set(id, Active, "true")
	n.want("ada", "provisioned staff")
	n.wantAsked("end ada", "end ada")
}

func TestAnInactiveUsersAddressPassesToAnother(t *testing.T) {
	n := newNode(t, newFile(t), Emails)
	address := set(Emails, "ada@x")
	leaver := n.user("ada", address)
	n.group("staff", leaver)
	_, err := n.try(User, "", set(UserName, "rehire"), address)
	wantDuplicate(t, "the address of an active user", err)
	n.set(leaver, Active, "false")
	n.wantAsked("end ada@x")
	_, err = n.try(User, "", set(UserName, "ada"))
	wantDuplicate(t, "the userName of an inactive user", err)

	rehire := n.user("rehire", address)
	n.wantAsked("erase ada@x")
	n.want("ada@x", "provisioned")

	// Nothing that happens to the old record reaches the new user.
	n.set(leaver, Emails, "Ada@x")
	n.wantAsked()
	_, err = n.try(User, leaver, set(Active, "true"))
	wantDuplicate(t, "the leaver's return", err)
	n.want("ada@x", "provisioned")

	n.set(rehire, Active, "false")
	n.wantAsked("end ada@x")
	n.set(leaver, Active, "true")
	n.wantAsked("erase Ada@x")
	n.delete(rehire)
	n.wantAsked()
	n.want("Ada@x", "provisioned staff")
}

func TestDeletingANameThatWasStoredWithBlanksEndsItsLogin(t *testing.T) {
	n := newNode(t, newFile(t), UserName)
	n.delete(n.user("ada "))
	n.wantAsked("end ada ", "end ada")
	n.user("bob")
	n.delete(n.user("bob "))
	n.wantAsked("end bob ")
	n.want("ada", "deactivated", "bob", "provisioned")
}
