package grant

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxID is the longest organization or account ID, in bytes.
const maxID = 128

// ValidID reports whether id can name an organization or account. A comma
// would let two query parameters or headers pass as one ID.
func ValidID(id string) bool {
	return id != "" && id != "*" && len(id) <= maxID && utf8.ValidString(id) && id == strings.TrimSpace(id) &&
		!strings.ContainsFunc(id, func(r rune) bool { return r == ',' || unicode.IsControl(r) })
}

// Reach is a set of organizations: either those listed, or all but those listed.
type Reach struct {
	all    bool
	listed []string // sorted
}

// Everywhere is the reach `*`.
func Everywhere() Reach { return Reach{all: true} }

// Only is the reach of the given organizations.
func Only(orgs ...string) Reach { return Reach{listed: sortedSet(orgs)} }

// All reports whether r is `*`, perhaps with exceptions.
func (r Reach) All() bool { return r.all }

// Empty reports whether r holds no organization.
func (r Reach) Empty() bool { return !r.all && len(r.listed) == 0 }

// Listed returns the organizations of a reach that is not `*`.
func (r Reach) Listed() []string {
	if r.all {
		return nil
	}
	return r.listed
}

// Has reports whether org is in reach.
func (r Reach) Has(org string) bool {
	_, listed := slices.BinarySearch(r.listed, org)
	return listed != r.all && ValidID(org)
}

// Equal reports whether r and other hold the same organizations.
func (r Reach) Equal(other Reach) bool {
	return r.all == other.all && slices.Equal(r.listed, other.listed)
}

// With returns r and orgs.
func (r Reach) With(orgs []string) Reach {
	if r.all {
		return Reach{all: true, listed: subtract(r.listed, orgs)}
	}
	return Reach{all: false, listed: sortedSet(r.listed, orgs)}
}

// Without returns r less orgs.
func (r Reach) Without(orgs []string) Reach {
	if r.all {
		return Reach{all: true, listed: sortedSet(r.listed, orgs)}
	}
	return Reach{all: false, listed: subtract(r.listed, orgs)}
}

// Except lists the organizations of r that are not in part, which must be r less some listed ones.
func (r Reach) Except(part Reach) []string {
	if r.all {
		return subtract(part.listed, r.listed)
	}
	return subtract(r.listed, part.listed)
}

func subtract(from, these []string) []string {
	return slices.DeleteFunc(slices.Clone(from), func(id string) bool { return slices.Contains(these, id) })
}

// Catalog is the declared organizations.
type Catalog struct {
	Orgs     map[string]Org
	Accounts map[string]Account
}

// Org is a declared organization.
type Org struct {
	DisplayName string
	// Groups maps each user group to its policies.
	Groups map[string][]string
}

// Account is a declared account. Its ID is unique across organizations.
type Account struct {
	Org      string
	Policies []string
}

// DisplayName returns an organization's name for people.
func (c *Catalog) DisplayName(org string) string {
	if name := c.Orgs[org].DisplayName; name != "" {
		return name
	}
	return org
}
