package ledger

import (
	"strconv"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// keys begins each key and set of one connection. Its braces make the store apply a write in one step.
type keys string

const prefix = "scim:"

func keysOf(connection string) keys { return keys(prefix + "{" + record.Digest(connection) + "}") }

func (k keys) head() string     { return string(k) + "head" }
func (k keys) matching() string { return string(k) + "matching" }

func (k keys) backlog(n int) string { return string(k) + "backlog:" + strconv.Itoa(n) }

func (k keys) entry(kind Kind) func(id string) string {
	return func(id string) string { return string(k) + string(kind) + ":" + id }
}

func (k keys) chunk(kind Kind, n int) string {
	return string(k) + string(kind) + "s:" + strconv.Itoa(n)
}

// Signed-in requests rest on these. A group's name is kept apart so that a new member outdates nobody else's copies.
func (k keys) account(id string) string   { return store.Watched + string(k) + "account:" + id }
func (k keys) groupName(id string) string { return store.Watched + string(k) + "name:" + id }

// claim is shared by all spellings, and does not show the value.
func (k keys) claim(kind Kind, key Key) string {
	return store.Watched + string(k) + "claim:" + record.Digest(string(kind)+" "+key.Attribute+" "+Fold(key.Value))
}

// The sets: a group's users, and the claims that only deny.
func (k keys) members(group string) string { return string(k) + "members:" + group }
func (k keys) deleted() string             { return string(k) + "deleted" }

// IsUser reports whether a key of the store is that of a provisioned user.
func IsUser(key string) bool {
	return strings.HasPrefix(key, prefix) && strings.Contains(key, "}"+string(User)+":")
}

// never is the expiry of every record: only the IdP or the operator removes one.
var never time.Time
