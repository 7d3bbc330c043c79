package sites

import (
	"errors"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/gate/stream"
)

// Surroundings is what one configuration's directives learn of Caddy's servers and routes.
// Add and Hook are called while each is provisioned, and Bind once all of Caddy's routes are.
type Surroundings struct {
	// Enclosing has, for each directive, the modules that it stands in.
	Enclosing []caddy.Module
	// Sites is set by Bind.
	Sites []*Site
	// IdentityHeaders is set by Bind to every header in which any site names the user.
	IdentityHeaders header.Names

	directives    []*Placed
	hooked        []*caddyhttp.Server
	guardedErrors []*caddyhttp.HTTPErrorConfig
}

// Placed is a directive among Caddy's routes.
type Placed struct {
	*gate.Directive
	Matcher Matcher
	// Place is set by Surroundings.Bind.
	Place Place

	fileSystems caddy.FileSystems
	// server is nil for `saml_verify`.
	server *caddyhttp.Server
}

// StepFor applies the directive's matcher, public paths and scope to r. It leaves r as it was.
func (p *Placed) StepFor(r *http.Request) (gate.Step, error) {
	paths := p.Place.Paths(r)
	return p.Meet(paths, &facts{request: r, paths: paths, directive: p})
}

// Add takes in the directive that ctx is provisioning, and sets its ID.
func (s *Surroundings) Add(ctx caddy.Context, d *gate.Directive) *Placed {
	placed := &Placed{Directive: d, fileSystems: ctx.FileSystems()}
	s.directives = append(s.directives, placed)
	s.Enclosing = append(s.Enclosing, ctx.Modules()...)
	d.ID = len(s.directives)
	return placed
}

// Hook prepares the server of a `saml` directive for cutting streams,
// and puts what guardFor returns before each of the error routes around it.
func (s *Surroundings) Hook(
	ctx caddy.Context, d *Placed, guardFor func(ErrorRoutes) caddyhttp.MiddlewareHandler,
) error {
	d.server, _ = ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if d.server != nil && !slices.Contains(s.hooked, d.server) {
		s.hooked = append(s.hooked, d.server)
		d.server.RegisterConnContext(stream.WithConn)
	}
	for _, routes := range errorRoutesAround(ctx) {
		if slices.Contains(s.guardedErrors, routes.config) {
			continue
		}
		guarded, err := routes.guard(ctx, guardFor(routes))
		if err != nil {
			return err
		}
		if guarded {
			s.guardedErrors = append(s.guardedErrors, routes.config)
		}
	}
	return nil
}

// Bind tells each directive what stands around it and which headers to strip, and hides the JWT in the logs of the
// handlers behind it. It fails if a site cannot be guarded, and logs a lesser lack. No request may pass before it.
func (s *Surroundings) Bind(app *caddyhttp.App, log *zap.Logger) error {
	s.Sites = Read(app)
	places := Bind(s.Sites)
	s.IdentityHeaders = gate.BuiltIn.With(IdentityHeaders(s.Sites)...)
	secretHeaders := header.NewNames(caller.TokenHeader)
	for _, d := range s.directives {
		if place, seen := places[d.Directive]; seen {
			d.Place = place
		} else {
			s.placeUnseen(d)
		}
		if name := d.Forwarding.JWTHeader; name != "" {
			secretHeaders = secretHeaders.With(name)
		}
	}
	for _, d := range s.directives {
		d.Strip = d.Strip.With(s.IdentityHeaders.Spelled()...).With(caller.TokenHeader)
	}
	if err := hideJWT(s.Sites, secretHeaders); err != nil {
		log.Warn(err.Error())
	}
	for _, site := range s.Sites {
		if err := s.checkErrorGuard(site, log); err != nil {
			return err
		}
	}
	return nil
}

// placeUnseen is for a directive that stands inside another module's routes, where Read cannot look.
func (s *Surroundings) placeUnseen(d *Placed) {
	d.Place = Place{HasForeign: true}
	s.IdentityHeaders = s.IdentityHeaders.With(d.OwnHeaders()...)
	for _, site := range s.Sites {
		if site.Server == d.server {
			site.serverHasUnseen = true
		}
	}
}

// checkErrorGuard fails, or warns, if a protected site has error routes that Hook could not guard.
func (s *Surroundings) checkErrorGuard(site *Site, log *zap.Logger) error {
	if len(site.Errors) == 0 || slices.Contains(s.guardedErrors, site.Server.Errors) {
		return nil
	}
	const remedy = "put the handlers of each of the server's error routes in a `subroute`"
	for _, node := range site.Nodes {
		switch {
		case node.Kind != Gate:
		case node.Invoked: // Caddy provisions named routes last, which only JSON written by hand can meet
			log.Warn("a client's own identity headers can reach the error routes of a site " +
				"whose `saml` handler is in a named route; " + remedy)
		default:
			return errors.New("this version of Caddy provisions error routes before we can guard them; " + remedy)
		}
	}
	return nil
}
