package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/cli/report"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
)

// checkStore tries the store, and looks in it for a changed IdP. A file
// store that a server has open cannot be read, so that server is asked.
func (o *Offline) checkStore(ctx context.Context, result *report.Check) error {
	s, err := o.ReadStore()
	if err == nil {
		defer s.Close()
	}
	if redis, ok := s.(*redisstore.Store); ok && err == nil {
		var warnings []string
		warnings, err = redis.Check(ctx)
		result.Warnings = append(result.Warnings, warnings...)
	}
	switch {
	case err == nil:
		err = o.checkKnownIdPs(result.Connections, func(name string) (string, error) { return people.KnownIdP(ctx, s, name) })
	case errors.Is(err, boltstore.ErrUnused):
		return nil
	case errors.Is(err, boltstore.ErrLocked) && o.admin != nil:
		err = o.checkKnownIdPs(result.Connections, func(name string) (string, error) {
			answer, err := callAdmin[admin.KnownIdP](o.admin, http.MethodGet, "/saml/idp?connection="+url.QueryEscape(name), nil)
			if err != nil && strings.HasPrefix(err.Error(), string(refusal.NotFound)) {
				err = errors.New("the server that has the store open is of an earlier release, and cannot say")
			}
			return answer.EntityID, err
		})
	case errors.Is(err, boltstore.ErrLocked):
		err = errors.New("a server has the store open, and the admin API is off; look for idp_changed in its log")
	case !errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("the store cannot be used: %w", err)
	}
	if err != nil {
		result.Warnings = append(result.Warnings, fmt.Sprintf("whether an IdP has changed was not checked: %v", err))
	}
	return nil
}

// checkKnownIdPs compares each connection's IdP with the one that its people came from. It returns why it could not tell.
func (o *Offline) checkKnownIdPs(connections []report.Connection, known func(connection string) (string, error)) (err error) {
	for i := range connections {
		r, c := &connections[i], o.Connections.Named(connections[i].Name)
		if r.KnownIdPEntityID, err = known(r.Name); err != nil {
			return err
		}
		switch {
		case r.IdPEntityID == "" || r.KnownIdPEntityID == "" || r.KnownIdPEntityID == r.IdPEntityID:
			if c.Accept.IdP != "" && r.IdPEntityID != "" {
				r.Warnings = append(r.Warnings, "accept_idp has nothing to confirm; remove it, so that it cannot confirm a later change")
			}
		case c.Accept.IdP != r.IdPEntityID:
			changed := people.IdPChanged(r.Name, r.KnownIdPEntityID, r.IdPEntityID)
			r.OK, r.Error = false, changed.Error()+". "+changed.Remedy()
		case !c.Accept.SamePeople:
			r.Warnings = append(r.Warnings, fmt.Sprintf("loading this erases the people who came from the IdP %q, as accept_idp says new_people", r.KnownIdPEntityID))
		}
	}
	return nil
}
