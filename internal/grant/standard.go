package grant

import (
	"cmp"
	"strings"
)

// standardNames gives the Name in SAML 2.0 of the attributes that people know by a short one
// (X.500/LDAP Attribute Profile §2.3, eduPerson, Subject Identifier Attributes §3.3.1 and §3.4.1).
var standardNames = map[string]string{
	"uid":                        "urn:oid:0.9.2342.19200300.100.1.1",
	"mail":                       "urn:oid:0.9.2342.19200300.100.1.3",
	"cn":                         "urn:oid:2.5.4.3",
	"sn":                         "urn:oid:2.5.4.4",
	"o":                          "urn:oid:2.5.4.10",
	"ou":                         "urn:oid:2.5.4.11",
	"givenName":                  "urn:oid:2.5.4.42",
	"employeeNumber":             "urn:oid:2.16.840.1.113730.3.1.3",
	"displayName":                "urn:oid:2.16.840.1.113730.3.1.241",
	"sAMAccountName":             "urn:oid:1.2.840.113556.1.4.221",
	"userPrincipalName":          "urn:oid:1.2.840.113556.1.4.656",
	"memberOf":                   "urn:oid:1.2.840.113556.1.2.102",
	"isMemberOf":                 "urn:oid:1.3.6.1.4.1.5923.1.5.1.1",
	"eduPersonAffiliation":       "urn:oid:1.3.6.1.4.1.5923.1.1.1.1",
	"eduPersonPrincipalName":     "urn:oid:1.3.6.1.4.1.5923.1.1.1.6",
	"eduPersonEntitlement":       "urn:oid:1.3.6.1.4.1.5923.1.1.1.7",
	"eduPersonScopedAffiliation": "urn:oid:1.3.6.1.4.1.5923.1.1.1.9",
	"eduPersonTargetedID":        "urn:oid:1.3.6.1.4.1.5923.1.1.1.10",
	"eduPersonUniqueId":          "urn:oid:1.3.6.1.4.1.5923.1.1.1.13",
	"subject-id":                 "urn:oasis:names:tc:SAML:attribute:subject-id",
	"pairwise-id":                "urn:oasis:names:tc:SAML:attribute:pairwise-id",
}

// macePrefix begins the older names of the same attributes.
const macePrefix = "urn:mace:dir:attribute-def:"

// StandardName returns the Name that a short one such as "uid" stands for, or "".
func StandardName(short string) string { return standardNames[short] }

// shortNames is the reverse of standardNames, and has the older names too.
var shortNames = func() map[string]string {
	names := map[string]string{}
	for short, standard := range standardNames {
		names[standard] = short
		names[macePrefix+short] = short
	}
	return names
}()

// shortName returns the short name that a standard Name stands for. Any other name is its own.
func shortName(name string) string { return cmp.Or(shortNames[name], name) }

// standsFor returns a test of whether a Name is the standard one of short, or nil if it has none.
func standsFor(short string) func(name string) bool {
	standard := StandardName(short)
	if standard == "" {
		return nil
	}
	return func(name string) bool {
		rest, isMACE := strings.CutPrefix(name, macePrefix)
		return name == standard || isMACE && rest == short
	}
}

// scopedAttributes have values like user@scope.
var scopedAttributes = []string{
	"eduPersonPrincipalName", "eduPersonScopedAffiliation", "eduPersonUniqueId", "subject-id", "pairwise-id",
}

// IsScoped reports whether name is the short or the standard name of one of scopedAttributes.
func IsScoped(name string) bool {
	name = strings.TrimSpace(name)
	for _, short := range scopedAttributes {
		if strings.EqualFold(name, short) || standsFor(short)(name) {
			return true
		}
	}
	return false
}
