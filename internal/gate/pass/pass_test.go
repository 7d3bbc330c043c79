package pass

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"unsafe"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func sample() *Pass {
	return &Pass{
		Fields: []gate.Field{{Name: "X-User", Value: "zo%C3%AB@example.com"}, {Name: "X-Role", Value: "admin"}},
		claims: token.Claims{Audience: "https://app.test", Identity: token.Identity{
			Subject: "corp|zoë@example.com", User: "zoë@example.com", Org: "acme", Role: "admin", Session: "s1",
			Roles:    []string{"admin", "tester"},
			Groups:   []string{"Sales, EMEA", "staff"},
			Overflow: []string{"policies"},
		}},
		attributes: []attribute{{name: "long"}, {name: "groups", values: []string{"staff", "admin"}}},
		log:        zap.NewNop(),
	}
}

func TestPackChangesNoValue(t *testing.T) {
	for _, fresh := range []func() *Pass{sample, func() *Pass { return new(Pass) }} {
		packed := fresh()
		want := fresh()
		packed.pack()
		if !reflect.DeepEqual(packed, want) {
			t.Errorf("got %+v, want %+v", packed, want)
		}
	}
}

func TestPackKeepsEachTextOnceInOneAllocation(t *testing.T) {
	p := sample()
	p.pack()
	c := &p.claims
	texts := slices.Concat(c.Roles, c.Groups, p.attributes[1].values,
		[]string{
			c.Subject, c.User, c.Org, c.Role, c.Session, c.Audience, p.Fields[0].Value, p.Fields[1].Value,
			p.attributes[0].name, p.attributes[1].name,
		})
	size := 0
	for _, text := range slices.Compact(slices.Sorted(slices.Values(texts))) {
		size += len(text)
	}
	address := func(text string) uintptr { return uintptr(unsafe.Pointer(unsafe.StringData(text))) }
	for _, text := range texts {
		start := address(c.Subject)
		if address(text) < start || address(text)+uintptr(len(text)) > start+uintptr(size) {
			t.Errorf("%q is outside the %d bytes of the pass", text, size)
		}
	}
}

// Before it is packed, a pass shares its lists with a caller that other requests read.
func TestPackWritesToNothingShared(t *testing.T) {
	p := sample()
	groups := p.claims.Groups
	values := p.attributes[1].values
	group := unsafe.StringData(groups[0])
	value := unsafe.StringData(values[0])
	p.pack()
	testenv.Equal(t, "the caller's group", unsafe.StringData(groups[0]), group)
	testenv.Equal(t, "the caller's attribute", unsafe.StringData(values[0]), value)
	testenv.Equal(t, "room to append over the next list", cap(p.claims.Roles)-len(p.claims.Roles), 0)
}

func TestPlaceholder(t *testing.T) {
	p := sample()
	p.pack()
	for _, c := range []struct {
		name, separator, want string
		extent                Extent
	}{
		{"id", "", "zo%C3%AB@example.com", Whole},
		{"local", "", "zo%C3%AB", Whole},
		{"groups", "", "Sales%2C EMEA,staff", Whole},
		{"groups", "|", "Sales, EMEA|staff", Whole},
		{"sub", "|", "corp%7Czo%C3%AB@example.com", Whole},
		{"attr.groups", "", "staff,admin", Whole},
		{"attr.absent", "", "", Whole},
		{"attr.long", "", "", TooLong},
		{"policies", "", "", TooLong},
	} {
		if got, extent := p.Placeholder(c.name, c.separator); got != c.want || extent != c.extent {
			t.Errorf("%s with %q = %q, %d; want %q, %d", c.name, c.separator, got, extent, c.want, c.extent)
		}
	}
	testenv.Equal(t, "the local part of a Windows name", localPart(`CORP\ada`), "ada")
	testenv.Equal(t, "there is a placeholder roles", HasPlaceholder("roles"), true)
	testenv.Equal(t, "there is a placeholder rolls", HasPlaceholder("rolls"), false)
}

func TestPlaceholdersNameEveryClaim(t *testing.T) {
	p := &Pass{authnContext: "text", incomplete: []string{"text"}}
	want := []string{"id", "local", "authn_context"}
	claims := reflect.ValueOf(&p.claims).Elem()
	for _, field := range reflect.VisibleFields(claims.Type()) {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
			want = append(want, name)
		}
		switch value := claims.FieldByIndex(field.Index).Addr().Interface().(type) {
		case *string:
			*value = "text"
		case *[]string:
			*value = []string{"text"}
		case *bool:
			*value = true
		}
	}
	testenv.Equal(t, "the names", strings.Join(Placeholders, " "), strings.Join(want, " "))
	for _, name := range Placeholders {
		if value, _ := p.Placeholder(name, ""); value == "" {
			t.Errorf("%s has no value", name)
		}
	}
}

func TestKeyDiffersWithAllThatAVerdictDependsOn(t *testing.T) {
	key := func(change func(*Request, *gate.Step)) string {
		request := &Request{Steps: []gate.Step{{Directive: &gate.Directive{ID: 1}, Applies: true}}}
		request.Origin.Host, request.Credentials.Token, request.Steps[0].Scope.Org = "app.test", "one", "ab"
		change(request, &request.Steps[0])
		return request.key()
	}
	plain := key(func(*Request, *gate.Step) {})
	withIdleStep := key(func(a *Request, _ *gate.Step) { a.Steps = append(a.Steps, gate.Step{}) })
	testenv.Equal(t, "the key with a directive that does not apply", withIdleStep, plain)
	seen := map[string]string{plain: "nothing"}
	for name, change := range map[string]func(*Request, *gate.Step){
		"host":              func(a *Request, _ *gate.Step) { a.Origin.Host = "wiki.test" },
		"token":             func(a *Request, _ *gate.Step) { a.Credentials.Token = "two" },
		"directive":         func(_ *Request, s *gate.Step) { s.ID = 2 },
		"matcher":           func(_ *Request, s *gate.Step) { s.Applies = false },
		"public":            func(_ *Request, s *gate.Step) { s.IsPublic = true },
		"preflight":         func(_ *Request, s *gate.Step) { s.IsPreflight = true },
		"organization":      func(_ *Request, s *gate.Step) { s.Scope.Org = "a" },
		"split of the text": func(_ *Request, s *gate.Step) { s.Scope.Org, s.Scope.Account = "a", "b" },
		"audience":          func(_ *Request, s *gate.Step) { s.Audience = "b" },
	} {
		if other, taken := seen[key(change)]; taken {
			t.Errorf("a change of the %s gives the same key as one of %s", name, other)
		}
		seen[key(change)] = name
	}
}
