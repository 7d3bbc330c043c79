package laws

import (
	"errors"
	"go/ast"
	"go/build"
	"go/parser"
	"go/token"
	"go/types"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const (
	module     = "github.com/caddysaml/caddy-saml"
	moduleRoot = "../../.."
	internal   = module + "/internal/"
)

// withoutStep says why each of these operations writes in no history.
var withoutStep = map[string]string{
	"people.Import":               "it copies a store that is not in use",
	"people.DB.RunUpkeep":         "it is the loop around what each reload does",
	"people.Activity.Run":         "it is a loop that writes early what Activity.active writes at the next request",
	"people.Reconciler.ready":     "it does what each reload has done before a request comes",
	"people.Roster.Refresh":       "it does what each reload has done before a request comes",
	"people/ledger.Ledger.Settle": "it completes a change of more members than a history has",
}

// TestEveryOperationThatWritesHasAStep reads from the source which operations can write a record.
// Each must be on the stack of a write in the tour, whose steps are those of the random histories.
func TestEveryOperationThatWritesHasAStep(t *testing.T) {
	operations := readSource(t).writingOperations()
	if len(operations) == len(catchingUp) {
		t.Fatal("the source has no operation that writes")
	}
	for operation := range withoutStep {
		if !slices.Contains(operations, operation) {
			t.Errorf("%s is excused from having a step, but is no operation that writes", operation)
		}
	}

	stacks := &stacks{test: t.Name()}
	r := runner{t: t, backend: newFiles(t)}
	players <- struct{}{}
	defer func() { <-players }()
	p := newPlayer(t, r.backend, stacks.note)
	defer p.close()
	steps := tour()
	isWanted := func(violation) bool { return true }
	if found := r.judge(p, len(steps), func(i int) *step { return steps[i] }, isWanted); found != nil {
		t.Fatalf("%s%s", found.transcript, found.violation)
	}
	seen := stacks.names()
	for _, operation := range operations {
		if !seen[operation] && withoutStep[operation] == "" {
			t.Errorf("%s can write a record, and no step makes it do so: add one, to the tour as well", operation)
		}
	}
}

// stacks collects the functions that have led to a write.
type stacks struct {
	// test is the name of the one whose goroutine plays the steps.
	test      string
	functions sync.Map
}

// notOfTheName matches what the runtime and go/types add to the name of a declared function.
var notOfTheName = regexp.MustCompile(`\[.*\]|[()*]|(-range\d+|-fm|\.(func|gowrap|deferwrap)\d+).*`)

func plainName(function string) string {
	return strings.TrimPrefix(notOfTheName.ReplaceAllString(function, ""), internal)
}

// note reads the stack of its caller, which comes first, and that of the test, which may be waiting for the caller.
func (s *stacks) note() {
	all := make([]byte, 1<<18)
	for i, stack := range strings.Split(string(all[:runtime.Stack(all, true)]), "\n\n") {
		if i > 0 && !strings.Contains(stack, s.test) {
			continue
		}
		for line := range strings.Lines(stack) {
			if arguments := strings.LastIndexByte(line, '('); arguments > 0 && strings.HasPrefix(line, internal) {
				s.functions.Store(line[:arguments], true)
			}
		}
	}
}

func (s *stacks) names() map[string]bool {
	names := map[string]bool{}
	for function := range s.functions.Range {
		names[plainName(function.(string))] = true
	}
	return names
}

// source is the module's code with its types. Other modules are left out, and what depends on them stays untyped.
type source struct {
	t        *testing.T
	files    *token.FileSet
	packages map[string]*types.Package
	// uses has, for each declared function, those that it names.
	uses map[*types.Func][]*types.Func
}

// readSource reads the packages that serve requests, and those that they import.
func readSource(t *testing.T) *source {
	s := &source{
		t:        t,
		files:    token.NewFileSet(),
		packages: map[string]*types.Package{},
		uses:     map[*types.Func][]*types.Func{},
	}
	_, err := s.Import(module)
	testenv.Must(t, err)
	return s
}

// Import implements types.Importer.
func (s *source) Import(path string) (*types.Package, error) {
	folder, isOurs := strings.CutPrefix(path, module)
	if !isOurs {
		return nil, errors.New("not of this module")
	}
	if s.packages[path] != nil {
		return s.packages[path], nil
	}
	found, err := build.ImportDir(filepath.Join(moduleRoot, folder), 0)
	testenv.Must(s.t, err)
	var files []*ast.File
	for _, name := range found.GoFiles {
		file, err := parser.ParseFile(s.files, filepath.Join(found.Dir, name), nil, parser.SkipObjectResolution)
		testenv.Must(s.t, err)
		files = append(files, file)
	}
	info := &types.Info{Defs: map[*ast.Ident]types.Object{}, Uses: map[*ast.Ident]types.Object{}}
	checker := types.Config{Importer: s, Error: func(error) {}}
	s.packages[path], _ = checker.Check(path, s.files, files, info)
	for _, file := range files {
		s.noteUses(file, info)
	}
	return s.packages[path], nil
}

func (s *source) noteUses(file *ast.File, info *types.Info) {
	for _, declaration := range file.Decls {
		function, ok := declaration.(*ast.FuncDecl)
		if !ok {
			continue
		}
		user, _ := info.Defs[function.Name].(*types.Func)
		for node := range ast.Preorder(function) {
			ident, _ := node.(*ast.Ident)
			if used, ok := info.Uses[ident].(*types.Func); ok && user != nil {
				s.uses[user] = append(s.uses[user], used.Origin())
			}
		}
	}
}

// writers returns the functions that lead to the store's Write.
// A method of another interface is taken to be each method of that name in people.
func (s *source) writers() map[string]bool {
	writers := map[string]bool{"store.Store.Write": true}
	methods := map[string]bool{}
	writes := func(f *types.Func) bool {
		receiver := f.Signature().Recv()
		isAbstract := receiver != nil && types.IsInterface(receiver.Type())
		return writers[plainName(f.FullName())] || isAbstract && methods[f.Name()]
	}
	for size := 0; size != len(writers); {
		size = len(writers)
		for user, used := range s.uses {
			if slices.ContainsFunc(used, writes) && !slices.Contains(catchingUp, plainName(user.FullName())) {
				writers[plainName(user.FullName())] = true
				methods[user.Name()] = methods[user.Name()] || isOfPeople(user) && user.Signature().Recv() != nil
			}
		}
	}
	return writers
}

// catchingUp are what any reader calls to have work done that is due. Each is an operation, but makes no reader one.
var catchingUp = []string{
	"people.Reconciler.ready", "people.Reconciler.reconcile", "people.Roster.Refresh", "people.Activity.active",
}

func isOfPeople(f *types.Func) bool {
	return f.Pkg() != nil && strings.HasPrefix(f.Pkg().Path(), internal+"people")
}

// writingOperations returns the functions of people that write and are used outside it,
// and the functions of the console, SCIM and the admin API that use those.
func (s *source) writingOperations() []string {
	writers := s.writers()
	operations := slices.Clone(catchingUp)
	for user, all := range s.uses {
		for _, used := range all {
			if isOfPeople(user) || !isOfPeople(used) || !writers[plainName(used.FullName())] {
				continue
			}
			operations = append(operations, plainName(used.FullName()))
			if slices.Contains([]string{"console", "scim", "admin"}, user.Pkg().Name()) {
				operations = append(operations, plainName(user.FullName()))
			}
		}
	}
	slices.Sort(operations)
	return slices.Compact(operations)
}
