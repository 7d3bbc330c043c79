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
	"github.com/caddysaml/caddy-saml/internal/store/folder"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
)

// checkStore tries the store, looks in it for a changed IdP, and adds what it finds to result.
// A file store that a server has open cannot be read, so that server is asked.
// It fails only if the store cannot be used.
func (o *Offline) checkStore(ctx context.Context, result *report.Check) error {
	s, path, err := o.ReadStore()
	if err == nil {
		defer s.Close()
	}
	if path != "" {
		if err := checkWritable(path, errors.Is(err, boltstore.ErrUnused), result); err != nil {
			return err
		}
	}
	if redis, ok := s.(*redisstore.Store); ok && err == nil {
		var warnings []string
		warnings, err = redis.Check(ctx)
		result.Warnings = append(result.Warnings, warnings...)
	}
	switch {
	case err == nil:
		err = o.checkKnownIdPs(result.Connections, func(name string) (admin.KnownIdP, error) {
			return admin.ReadKnownIdP(ctx, s, name)
		})
	case errors.Is(err, boltstore.ErrUnused):
		return nil
	case errors.Is(err, boltstore.ErrLocked) && o.admin != nil:
		err = o.checkKnownIdPs(result.Connections, o.askKnownIdP)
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

// checkWritable fails if this user could not start a file store at path.
// A store that may be in use is likely to be another user's, so that only adds a warning to result.
func checkWritable(path string, isUnused bool, result *report.Check) error {
	err := folder.TryWrite(path)
	if err == nil {
		return nil
	}
	cannot := fmt.Errorf("the user %s cannot write the store %s: %w; run this as the server's user, "+
		"or give `store file` a path in a folder that this user can write", folder.User(), path, err)
	if isUnused {
		return cannot
	}
	result.Warnings = append(result.Warnings, cannot.Error())
	return nil
}

// askKnownIdP asks the running server which IdP the people of a connection came from.
func (o *Offline) askKnownIdP(connection string) (admin.KnownIdP, error) {
	uri := "/saml/idp?connection=" + url.QueryEscape(connection)
	answer, err := callAdmin[admin.KnownIdP](o.admin, http.MethodGet, uri, nil)
	if err != nil && strings.HasPrefix(err.Error(), string(refusal.NotFound)) {
		return answer, errors.New("the server that has the store open is of an earlier release, and cannot say")
	}
	return answer, err
}

// checkKnownIdPs notes in each of reports the IdP that the connection's people came from, and what follows if
// that is not its present one. It stops at the first error of knownIdP, and returns it.
func (o *Offline) checkKnownIdPs(
	reports []report.Connection, knownIdP func(connection string) (admin.KnownIdP, error),
) error {
	for i := range reports {
		r := &reports[i]
		recorded, err := knownIdP(r.Name)
		if err != nil {
			return err
		}
		known := recorded.EntityID
		r.KnownIdPEntityID = known
		conn := o.Connections.Named(r.Name)
		if warning := people.NamingChanged(conn, recorded.Naming); warning != "" {
			r.Warnings = append(r.Warnings, warning)
		}
		accept := conn.Accept
		switch {
		case r.IdPEntityID == "": // its metadata could not be read
		case known == "" || known == r.IdPEntityID:
			if accept.IdP != "" {
				r.Warnings = append(r.Warnings,
					"accept_idp has nothing to confirm; remove it, so that it cannot confirm a later change")
			}
		case accept.IdP != r.IdPEntityID:
			changed := people.IdPChanged(r.Name, known, r.IdPEntityID)
			r.OK = false
			r.Error = changed.Error() + ". " + changed.Remedy()
		case !accept.SamePeople:
			r.Warnings = append(r.Warnings, fmt.Sprintf(
				"loading this erases the people who came from the IdP %q, as accept_idp says new_people", known))
		}
	}
	return nil
}
