// Package syntax reads Caddyfile blocks against a table of options, so that
// every unknown, repeated or misused option fails with its file, line and remedy.
package syntax

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// Line is an option, its arguments and the lines of its block.
type Line struct {
	Name  string
	Args  []string
	Block []*Line

	file   string
	number int
}

// Read returns the line that begins at d's current token, and moves d to its end.
func Read(d *caddyfile.Dispenser) *Line {
	l := &Line{Name: d.Val(), file: d.File(), number: d.Line()}
	l.Args = d.RemainingArgs()
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		l.Block = append(l.Block, Read(d))
	}
	return l
}

// Optional returns the argument at index i, or "" if it was left out.
func (l *Line) Optional(i int) string {
	if i >= len(l.Args) {
		return ""
	}
	return l.Args[i]
}

// Errorf returns an error that ends with l's file and line number.
func (l *Line) Errorf(format string, args ...any) error {
	return fmt.Errorf("%w, at %s:%d", fmt.Errorf(format, args...), l.file, l.number)
}

// Find follows a path of steps such as "connection corp" and "owners", and returns the last line that it reaches.
func (l *Line) Find(path []string) *Line {
	for _, step := range path {
		i := slices.IndexFunc(l.Block, func(child *Line) bool {
			return child.Name == step || len(child.Args) > 0 && child.Name+" "+child.Args[0] == step
		})
		if i < 0 {
			break
		}
		l = l.Block[i]
	}
	return l
}

// Option is one row of a table.
type Option struct {
	// Usage is the name and arguments as the manual writes them, and sets how many are
	// allowed: "name ONE [OPTIONAL] MANY...". It ends in "{ }" if the option takes a block.
	Usage string
	// Repeat allows the option more than once in a block.
	Repeat bool
	// Set stores the option's value. It is called only for a line that fits Usage.
	Set func(*Line) error
}

func (o Option) name() string {
	name, _, _ := strings.Cut(o.Usage, " ")
	return name
}

// Check fails unless l's arguments and block fit usage.
func (l *Line) Check(usage string) error {
	words, takesBlock := strings.CutSuffix(usage, " { }")
	params := strings.Fields(words)[1:]
	required := 0
	for _, p := range params {
		if !strings.HasPrefix(p, "[") {
			required++
		}
	}
	tooMany := len(l.Args) > len(params) && !strings.Contains(words, "...")
	strayBlock := len(l.Block) > 0 && !takesBlock
	if len(l.Args) < required || tooMany || strayBlock {
		return l.Errorf("%s is used wrongly; write `%s`", l.Name, usage)
	}
	if slices.Contains(l.Args, "") {
		return l.Errorf("%s has an empty argument; write `%s`", l.Name, usage)
	}
	return nil
}

// Apply checks each line of l's block against options, and calls its option's Set. It stops at the first error.
func (l *Line) Apply(options ...Option) error {
	seen := map[string]*Line{}
	for _, child := range l.Block {
		i := slices.IndexFunc(options, func(o Option) bool { return o.name() == child.Name })
		if i < 0 {
			return child.Errorf("unknown option %q in %s; use one of: %s", child.Name, l.Name, names(options))
		}
		option := options[i]
		if earlier := seen[child.Name]; earlier != nil && !option.Repeat {
			return child.Errorf("%s is repeated (first on line %d); keep one", child.Name, earlier.number)
		}
		seen[child.Name] = child
		if err := child.Check(option.Usage); err != nil {
			return err
		}
		if err := option.Set(child); err != nil {
			return err
		}
	}
	return nil
}

func names(options []Option) string {
	var list []string
	for _, o := range options {
		list = append(list, o.name())
	}
	return strings.Join(list, ", ")
}

// Func is an option that may appear once.
func Func(usage string, set func(*Line) error) Option { return Option{Usage: usage, Set: set} }

// Each is an option that may be repeated.
func Each(usage string, set func(*Line) error) Option {
	return Option{Usage: usage, Repeat: true, Set: set}
}

// Text is an option with one argument.
func Text(usage string, to *string) Option {
	return Func(usage, func(l *Line) error {
		*to = l.Args[0]
		return nil
	})
}

// List is an option with several arguments.
func List(usage string, to *[]string) Option {
	return Func(usage, func(l *Line) error {
		*to = l.Args
		return nil
	})
}

// Pairs is an option with a name and a value, which may be given once for each name.
func Pairs(usage string, to *map[string]string) Option {
	return Each(usage, func(l *Line) error { return l.AddPair(to) })
}

// AddPair adds the line's two arguments to a map, which it makes if need be. It refuses a name that the map has.
func (l *Line) AddPair(to *map[string]string) error {
	if _, isRepeated := (*to)[l.Args[0]]; isRepeated {
		return l.Errorf("%s %s is repeated; keep one", l.Name, l.Args[0])
	}
	if *to == nil {
		*to = map[string]string{}
	}
	(*to)[l.Args[0]] = l.Args[1]
	return nil
}

// Switch is an option that takes on or off. Without it, to stays nil.
func Switch(name string, to **bool) Option {
	return Func(name+" on|off", func(l *Line) error {
		if l.Args[0] != "on" && l.Args[0] != "off" {
			return l.Errorf("%s %q is not a choice; use on or off", name, l.Args[0])
		}
		*to = new(l.Args[0] == "on")
		return nil
	})
}

// Flag is an option with no argument.
func Flag(name string, to *bool) Option {
	return Func(name, func(*Line) error {
		*to = true
		return nil
	})
}

// Duration is an option whose argument is a positive duration.
func Duration(name string, to *caddy.Duration) Option {
	return Func(name+" DURATION", func(l *Line) error {
		d, err := l.Duration()
		if err != nil {
			return err
		}
		if d == 0 {
			return l.Errorf("%s must be more than zero; leave it out for the default", name)
		}
		*to = caddy.Duration(d)
		return nil
	})
}

// Duration reads l's first argument, which must not be negative.
func (l *Line) Duration() (time.Duration, error) {
	d, err := caddy.ParseDuration(l.Args[0])
	if err != nil || d < 0 {
		return 0, l.Errorf("%s %q is not a duration; write it like 90s, 15m, 12h or 30d", l.Name, l.Args[0])
	}
	return d, nil
}

// Named is a repeatable block whose first argument is its key in *to.
func Named[T any](usage string, to *map[string]*T, options func(*T) []Option) Option {
	return Each(usage, func(l *Line) error {
		if (*to)[l.Args[0]] != nil {
			return l.Errorf("%s %q is declared twice; merge the two, or rename one", l.Name, l.Args[0])
		}
		if *to == nil {
			*to = map[string]*T{}
		}
		value := new(T)
		(*to)[l.Args[0]] = value
		return l.Apply(options(value)...)
	})
}

// Block is a block that appears once and has no argument.
func Block[T any](name string, to **T, options func(*T) []Option) Option {
	return Func(name+" { }", func(l *Line) error {
		*to = new(T)
		return l.Apply(options(*to)...)
	})
}
