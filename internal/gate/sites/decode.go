package sites

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Caddy drops the JSON of what it has provisioned, and `check` provisions nothing.
// So each part is taken as it is found. A handler that does not decode is left out: Caddy reports that itself.

func handlersOf(route caddyhttp.Route) []caddyhttp.MiddlewareHandler {
	handlers := slices.Clip(route.Handlers)
	for _, raw := range route.HandlersRaw {
		var named struct{ Handler string }
		if json.Unmarshal(raw, &named) != nil {
			continue
		}
		if h, ok := decode("http.handlers."+named.Handler, raw).(caddyhttp.MiddlewareHandler); ok {
			handlers = append(handlers, h)
		}
	}
	return handlers
}

func matchersOf(route caddyhttp.Route) caddyhttp.MatcherSets {
	return Matchers(route.MatcherSets, route.MatcherSetsRaw)
}

// Matchers returns the provisioned matchers or, if there are none yet, those that raw describes.
func Matchers(provisioned caddyhttp.MatcherSets, raw caddyhttp.RawMatcherSets) caddyhttp.MatcherSets {
	if len(provisioned) > 0 {
		return provisioned
	}
	var sets caddyhttp.MatcherSets
	for _, modules := range raw {
		var set caddyhttp.MatcherSet
		for _, name := range slices.Sorted(maps.Keys(modules)) {
			matcher, err := decodeMatcher(name, modules[name])
			if err != nil {
				set = append(set, BadMatcher{Err: fmt.Errorf("a `%s` matcher will not load: %w", name, err)})
			} else {
				set = append(set, matcher)
			}
		}
		sets = append(sets, set)
	}
	return sets
}

// BadMatcher stands in a set for a matcher that Caddy will refuse. It cannot be run.
type BadMatcher struct{ Err error }

func decodeMatcher(name string, raw json.RawMessage) (caddy.Module, error) {
	if string(raw) == "null" {
		return nil, errors.New("it has no values; give it one, or delete it")
	}
	matcher := decode("http.matchers."+name, raw)
	switch m := matcher.(type) {
	case nil:
		return nil, errors.New("this build has no such matcher, or its JSON is wrong")
	case *caddyhttp.MatchNot:
		m.MatcherSets = Matchers(nil, m.MatcherSetsRaw)
	case *caddyhttp.MatchHost, *caddyhttp.MatchPath, *caddyhttp.MatchPathRE: // these need no context
		return matcher, m.(caddy.Provisioner).Provision(caddy.Context{})
	}
	return matcher, nil
}

func decode(id string, raw json.RawMessage) caddy.Module {
	info, err := caddy.GetModule(id)
	if err != nil {
		return nil
	}
	module := info.New()
	if json.Unmarshal(raw, module) != nil {
		return nil
	}
	return module
}
