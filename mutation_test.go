package caddysaml

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"reflect"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/spf13/cobra"

	"github.com/caddysaml/caddy-saml/internal/cli"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

var everyMutation = flag.Bool("every-mutation", false, "put every odd value in every field, in place of a sample")

// oddValues are put in the fields of a configuration. None of them is a network address.
var oddValues = []string{
	`null`, `true`, `false`,
	`0`, `-1`, `1`, `4`, `9000000000000000000`, `-9000000000000000000`, `18000000000000000000`,
	`""`, `" "`, `"*"`, `"/"`, `"{"`, `"{env.UNSET}"`, `"~("`, `"%"`, `"\u0000\n"`,
	`"` + strings.Repeat("x", 70_000) + `"`,
	`[]`, `[null]`, `[""]`, `[[]]`, `[{}]`, `[{"saml": null}]`,
	`{}`, `{"": null}`, `{"x": null}`, `{"": ""}`, `{"x": {}}`,
}

// mutableGlobal sets most options, so that a mutation of one meets the code behind its neighbours.
const mutableGlobal = `
path_prefix /saml
session {
	lifetime 8h
	max_lifetime 7d
	idle_timeout 6h
	cache_size 2MiB
}
console {
	token_lifetime 7d
}
list_connections
organization_url https://{org}.apps.example.com/
connection corp {
	idp_metadata IDP
	organizations acme
	email_domains example.com
	owners ada@example.com
	accept_idp https://idp.example.net same_people
	accept_name_qualifiers urn:idp urn:sp
	sp_metadata {
		entity_categories urn:category
		requested_attributes mail
		ui en {
			display_name Wiki
			logo https://example.com/logo.png 80 60
			organization Example https://example.com/
		}
		contact technical it@example.com IT
	}
	scim {
		token 0123456789abcdef0123456789abcdef
	}
	map groups {
		roles admin tester
		alias acme:admin acme:admin
	}
	map org_account
}
connection holding {
	idp {
		entity_id urn:holding
		sso_url https://holding.example.net/sso
		certificate DIR/idp.der
	}
	groups {
		role admin Admins
	}
}
organization acme {
	account prod {
		policies read
	}
	group ops {
		policies read
	}
}
enterprise holding {
	connection holding
	organizations acme
	mode trial
}`

const mutableBlock = `{
	org acme
	connections corp holding
	require role admin
	max_auth_age 1h
	public /open/*
	forward headers jwt
	forward_groups *
	header Remote-User {http.auth.user.id}
	jwt {
		audience api
	}
}`

// mutableSite has one matcher and one of each handler that has options.
const mutableSite = `
@admins saml role admin
header @admins X-Admin yes
saml_verify /verify ` + mutableBlock + `
saml /app/* ` + mutableBlock

// field is a place in a JSON document, which need not exist yet. A number in its path is an index.
type field struct {
	path []string
	kind reflect.Type
}

// mutation puts a JSON value in a field.
type mutation struct {
	field field
	value string
}

func (m mutation) String() string {
	return fmt.Sprintf("%s = %.40s", strings.Join(m.field.path, "."), m.value)
}

// decodes reports whether the value has the field's shape, and so gets past the decoder.
func (m mutation) decodes() bool {
	return caddy.StrictUnmarshalJSON([]byte(m.value), reflect.New(m.field.kind).Interface()) == nil
}

// isEdge reports whether the value is a number, or leaves a list or a block empty.
func (m mutation) isEdge() bool {
	switch m.field.kind.Kind() {
	case reflect.Int, reflect.Int64, reflect.Uint64:
		return true
	case reflect.String, reflect.Bool:
		return false
	}
	return m.value == `null` || m.value == `{}` || m.value == `[null]`
}

// child returns a member of a decoded JSON object or array, or nil.
func child(node any, key string) any {
	if object, ok := node.(map[string]any); ok {
		return object[key]
	}
	array, _ := node.([]any)
	if i, err := strconv.Atoi(key); err == nil && i < len(array) {
		return array[i]
	}
	return nil
}

// children returns the keys of a decoded JSON object or array, in order.
func children(node any) []string {
	if object, ok := node.(map[string]any); ok {
		return slices.Sorted(maps.Keys(object))
	}
	array, _ := node.([]any)
	var keys []string
	for i := range array {
		keys = append(keys, strconv.Itoa(i))
	}
	return keys
}

// put returns node with value at path. It changes node, and makes objects where the path leads through none.
func put(node any, path []string, value json.RawMessage) any {
	if len(path) == 0 {
		return value
	}
	inner := put(child(node, path[0]), path[1:], value)
	if array, ok := node.([]any); ok {
		i, _ := strconv.Atoi(path[0])
		array[i] = inner
		return array
	}
	object, ok := node.(map[string]any)
	if !ok {
		object = map[string]any{}
	}
	object[path[0]] = inner
	return object
}

// fieldsOf lists the field at path and all inside it. It goes by the Go type, so that a new option is not missed.
func fieldsOf(kind reflect.Type, node any, path []string) []field {
	fields := []field{{path: path, kind: kind}}
	inside := func(kind reflect.Type, key string) {
		fields = append(fields, fieldsOf(kind, child(node, key), append(slices.Clip(path), key))...)
	}
	if kind.Kind() == reflect.Pointer {
		kind = kind.Elem()
	}
	switch {
	case kind == reflect.TypeFor[json.RawMessage]():
	case kind.Kind() == reflect.Struct:
		for _, f := range reflect.VisibleFields(kind) {
			if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); name != "" {
				inside(f.Type, name)
			}
		}
	case kind.Kind() == reflect.Slice, kind.Kind() == reflect.Map:
		for _, key := range children(node) {
			inside(kind.Elem(), key)
		}
	}
	return fields
}

// ourFields lists the fields of this project's modules, wherever they are in a configuration.
func ourFields(node any, path []string) []field {
	var kind reflect.Type
	switch {
	case slices.Equal(path, []string{"apps", "saml"}):
		kind = reflect.TypeFor[Config]()
	case len(path) > 0 && path[len(path)-1] == "saml":
		kind = reflect.TypeFor[Matcher]()
	case child(node, "handler") == "saml":
		kind = reflect.TypeFor[Handler]()
	case child(node, "handler") == "saml_verify":
		kind = reflect.TypeFor[Verify]()
	case child(node, "module") == "file":
		kind = reflect.TypeFor[FileStore]()
	}
	var fields []field
	if kind != nil {
		fields = fieldsOf(kind, node, path)
	}
	for _, key := range children(node) {
		fields = append(fields, ourFields(child(node, key), append(slices.Clip(path), key))...)
	}
	return fields
}

// sampleMutations returns, for each field, those that most often go wrong and one more that is picked at random.
// With -every-mutation, it leaves none out.
func sampleMutations(random *rand.Rand, fields []field) []mutation {
	var sample []mutation
	for _, f := range fields {
		picked := false
		for _, i := range random.Perm(len(oddValues)) {
			m := mutation{field: f, value: oddValues[i]}
			switch {
			case *everyMutation, m.decodes() && m.isEdge():
				sample = append(sample, m)
			case !picked && (m.decodes() || random.IntN(20) == 0):
				picked = true
				sample = append(sample, m)
			}
		}
	}
	return sample
}

// mutator loads variants of one configuration.
type mutator struct {
	*rig
	base string
}

func newMutator(t *testing.T, store string) *mutator {
	r := newRig(t)
	t.Chdir(r.dir) // a mutated path may name a file to make
	r.write("idp.der", r.idp.Key.Cert.Raw)
	adapted, err := adapt(r.caddyfile(config{global: store + mutableGlobal, site: mutableSite}))
	testenv.Must(t, err)
	m := &mutator{rig: r, base: string(adapted)}
	r.Reached(m.try())
	return m
}

// mutated returns the configuration's JSON, with mutations.
func (m *mutator) mutated(mutations ...mutation) []byte {
	document := decode[any](m.t, m.base)
	for _, change := range mutations {
		document = put(document, change.field.path, json.RawMessage(change.value))
	}
	encoded, err := json.Marshal(document)
	testenv.Must(m.t, err)
	return encoded
}

// reportPanic, when deferred, fails the test with the mutations that caused a panic.
func (m *mutator) reportPanic(mutations []mutation) {
	if cause := recover(); cause != nil {
		m.t.Fatalf("%s panics: %v\n%s", mutations, cause, debug.Stack())
	}
}

// check runs `caddy saml check` on the configuration with mutations.
func (m *mutator) check(mutations ...mutation) error {
	defer m.reportPanic(mutations)
	cmd := new(cobra.Command)
	cli.AddTo(cmd, loadOffline)
	cmd.SetOut(io.Discard)
	cmd.SetErr(io.Discard)
	cmd.SetArgs([]string{"check", "--config", m.write("caddy.json", m.mutated(mutations...))})
	return cmd.Execute()
}

// try loads the configuration with mutations and uses it. It fails the test at a panic.
// It returns the reply to a signed-in request, which is the zero Reply if the load was refused.
func (m *mutator) try(mutations ...mutation) testclient.Reply {
	defer m.reportPanic(mutations)
	m.write("caddy.log", nil)
	port := unusedPort(m.t)
	listen := field{path: []string{"apps", "http", "servers", "srv0", "listen"}}
	encoded := m.mutated(append(mutations, mutation{field: listen, value: `["127.0.0.1:` + port + `"]`})...)
	if caddy.Load(encoded, true) != nil {
		return testclient.Reply{}
	}
	defer testclient.Transport.CloseIdleConnections()
	reply := m.use(testclient.New("127.0.0.1:" + port))
	if lines := m.Logged("panic"); len(lines) > 0 {
		m.t.Errorf("a request with %s panics: %.3000s", mutations, lines[0])
	}
	return reply
}

// use signs in and visits what the options shape. It returns the app's reply.
func (m *mutator) use(b *testclient.Client) testclient.Reply {
	for _, path := range []string{"/open/a", "/saml/login", "/saml/corp/metadata", "/saml/login?connection=holding"} {
		b.Open(appURL + path)
	}
	b.Fetch(appURL+"/saml/corp/scim/v2/Users", "Authorization", "Bearer 0123456789abcdef0123456789abcdef")
	b.Login(m.idp, appURL+"/saml/login?connection=corp&return_to=/saml/", now(), func(response *testidp.Response) {
		apply(response, []edit{as("ada", "acme:admin"), with("email", "ada@example.com")})
	})
	api(b, http.MethodPost, "tokens", `{"name": "ci", "organizations": ["acme"]}`)
	b.Open(appURL + "/saml/tokens")
	b.Fetch(appURL+"/verify",
		"X-Forwarded-Host", "app.example.com", "X-Forwarded-Uri", "/", "X-Forwarded-Method", "GET")
	reply := b.Fetch(appURL + "/app/page")
	b.Post(appURL+"/saml/logout", nil, "Origin", appURL)
	_, _ = m.admin(http.MethodGet, "/saml/connections", "")
	return reply
}

func TestNoJSONValuePanics(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	m := newMutator(t, "")
	var loadable []mutation
	served := 0
	sample := sampleMutations(random, ourFields(decode[any](t, m.base), nil))
	for _, change := range sample {
		reply := m.try(change)
		if reply.URL != "" {
			loadable = append(loadable, change)
		}
		if reply.Status == http.StatusOK {
			served++
		}
	}
	for range 20 {
		pick := func() mutation { return loadable[random.IntN(len(loadable))] }
		m.try(pick(), pick(), pick())
	}
	t.Logf("of %d mutations, %d loaded and %d served a user", len(sample), len(loadable), served)
	if served < 50 {
		t.Errorf("only %d mutations got as far as a signed-in request", served)
	}
}

func TestNoJSONValuePanicsInCheck(t *testing.T) {
	m := newMutator(t, "")
	m.stop()
	testenv.Must(t, m.check())
	for _, change := range sampleMutations(rand.New(rand.NewPCG(1, 2)), ourFields(decode[any](t, m.base), nil)) {
		_ = m.check(change) // most are refused
	}
}

func TestNoRedisOptionPanics(t *testing.T) {
	m := newMutator(t, "store redis "+redistest.Start(t, redistest.Options{}).URL())
	path := []string{"apps", "saml", "store"}
	fields := fieldsOf(reflect.TypeFor[RedisStore](), nil, path)
	for _, change := range sampleMutations(rand.New(rand.NewPCG(1, 2)), fields) {
		m.try(change)
	}
}

func TestTinyCacheSizeIsRaised(t *testing.T) {
	m := newMutator(t, "")
	const warning = "raised to the least size"
	size := field{path: []string{"apps", "saml", "session", "cache_size"}}
	m.Reached(m.try(mutation{field: size, value: "1048576"}))
	lacks(t, m.log(), warning)
	m.Reached(m.try(mutation{field: size, value: "4"}))
	m.WantLog(`"level":"warn"`, warning, `"cache_size":4`)
}
