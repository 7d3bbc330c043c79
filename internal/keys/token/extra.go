package token

import (
	"encoding/json"
	"slices"
	"strings"
)

// reservedNames are the claims of Claims, the others that RFC 7519 §4.1 registers, and that of a service.
var reservedNames = []string{
	"sub", "user", "email", "name", "org", "account", "role", "roles", "groups", "policies", "overflow",
	"sid", "rescue", "view_as", "token", "iss", "aud", "iat", "exp", "nbf", "jti", "service",
}

// IsReserved reports whether no Extra may have that name. Case does not count, as some JSON decoders ignore it.
func IsReserved(name string) bool {
	return slices.ContainsFunc(reservedNames, func(reserved string) bool { return strings.EqualFold(name, reserved) })
}

// Extra is a claim of the operator's, whose name must not be reserved. It is an array unless List is nil.
type Extra struct {
	Name string
	Text string
	List []string
}

func (e Extra) value() ([]byte, error) {
	if e.List != nil {
		return json.Marshal(e.List)
	}
	return json.Marshal(e.Text)
}

// payload is our claims and the operator's, as one JSON object.
type payload struct {
	Claims
	extras []Extra
}

// MarshalJSON implements json.Marshaler.
func (p payload) MarshalJSON() ([]byte, error) {
	ours, err := json.Marshal(p.Claims)
	if err != nil {
		return nil, err
	}
	var members map[string]json.RawMessage
	if err := json.Unmarshal(ours, &members); err != nil {
		return nil, err
	}
	for _, extra := range p.extras {
		members[extra.Name], err = extra.value()
		if err != nil {
			return nil, err
		}
	}
	return json.Marshal(members)
}
