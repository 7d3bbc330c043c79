package caddysaml

import (
	"context"
)

// watch has the request cancelled if its permission ends while it is open.
func (v *visit) watch() {
	if v.permit.pass == nil {
		return
	}
	v.stream.Init(v.request.Context(), &v.permit)
	v.request = *v.request.WithContext(&v.stream)
}

// permit is an open request's claim to the access that it began with.
type permit struct {
	app     *App
	visitor *visitor
	pass    *pass
}

// Holds implements stream.Permit.
func (p *permit) Holds() bool {
	return p.app == running.newest.Load() && p.app.isFresh(p.visitor, now())
}

// Renew implements stream.Permit. The upstream was told of certain roles and
// groups, so any change to them ends the request. Step-up is asked only at its start.
func (p *permit) Renew(ctx context.Context) bool {
	a, before := running.newest.Load(), p.pass
	if a == nil {
		return false
	}
	visitor, err := a.reloadVisitor(ctx, before.get(fieldSession), before.get(fieldSubject))
	if err != nil || visitor == nil {
		return false
	}
	after := visitor.caller.Again(before.get(fieldSubject), before.scope())
	if after == nil {
		return false
	}
	_, unmet := after.Unmet(before.route.policy.Require)
	p.app, p.visitor = a, visitor
	return (!unmet || before.public) && digestOf(after) == before.granted
}
