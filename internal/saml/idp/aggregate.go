package idp

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// maxListed is how many entity IDs an error names.
const maxListed = 5

// search picks one entity as a document streams by.
type search struct {
	wanted string
	// found is the first IdP that matches, and other the first match that is no SAML 2.0 IdP.
	found, other *entity
	// idps counts the IdPs, and listed names the first few.
	idps     int
	listed   []string
	entities int
	// aggregate is the lifetime of the root, if that is an EntitiesDescriptor.
	aggregate *lifetime
}

// findEntity returns the IdP that opts names, or the only one.
func findEntity(text []byte, opts Options) (*entity, error) {
	s := search{wanted: opts.EntityID}
	decoder := xml.NewTokenDecoder(newDocument(text, opts))
	var enclosing []lifetime
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return s.result()
		}
		if err != nil {
			return nil, err
		}
		switch token := token.(type) {
		case xml.EndElement:
			enclosing = enclosing[:len(enclosing)-1]
		case xml.StartElement:
			switch token.Name {
			case entitiesName:
				if len(enclosing) == 0 {
					s.aggregate = new(lifetimeOf(token))
				}
				enclosing = append(enclosing, lifetimeOf(token))
			case entityName:
				e := &entity{lifetimes: append(slices.Clone(enclosing), lifetimeOf(token))}
				err = decoder.DecodeElement(e, &token)
				s.consider(e)
			default: // an entity inside a signature or an extension is no member
				err = decoder.Skip()
			}
		}
		if err != nil {
			return nil, err
		}
	}
}

// consider counts e, and keeps it if it is the first match.
func (s *search) consider(e *entity) {
	s.entities++
	e.ID = strings.TrimSpace(e.ID)
	matches := s.wanted == "" || e.ID == s.wanted
	switch {
	case !slices.ContainsFunc(e.Roles, role.isSAML2):
		if matches && s.other == nil {
			s.other = e
		}
		return
	case s.found != nil && e.ID == s.found.ID:
		s.found.repeated = true
		return
	case matches && s.found == nil:
		s.found = e
	}
	s.idps++
	if s.idps <= maxListed {
		s.listed = append(s.listed, fmt.Sprintf("%.200q", e.ID))
	}
}

// result returns the IdP that was found in the whole document, or the reason why there is none.
func (s *search) result() (*entity, error) {
	list := strings.Join(s.listed, ", ")
	if s.idps > maxListed {
		list += fmt.Sprintf(" and %d more", s.idps-maxListed)
	}
	var whole Metadata
	isAggregate := s.aggregate != nil && whole.narrow(*s.aggregate) == nil
	switch {
	case s.wanted == "" && s.idps > 1:
		return nil, fmt.Errorf("the metadata describes %d IdPs (%s); pick one with `entity_id` in the `idp_metadata` block",
			s.idps, list)
	case s.found != nil:
		s.found.edition = whole.ValidUntil
		return s.found, nil
	case isAggregate:
		return nil, &unlistedError{error: s.whyNone(list), edition: whole.ValidUntil}
	}
	return nil, s.whyNone(list)
}

func (s *search) whyNone(list string) error {
	switch {
	case s.other != nil && (s.wanted != "" || s.entities == 1):
		return s.other.whyNoIdP()
	case s.idps > 0:
		return fmt.Errorf("the metadata has no IdP with the entity ID %q, only %s; "+
			"if it was listed before, ask the publisher why it is gone, "+
			"and otherwise correct `entity_id` in the `idp_metadata` block", s.wanted, list)
	}
	return fmt.Errorf("none of the %d entities in the metadata is a SAML 2.0 IdP (IDPSSODescriptor); "+
		"use the IdP's own metadata", s.entities)
}
