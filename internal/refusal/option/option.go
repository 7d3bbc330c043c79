// Package option says which option of a configuration is at fault.
package option

import (
	"errors"
	"fmt"
	"strings"
)

// Error is a fault in an option. The Caddyfile adapter turns its Path into a line.
type Error struct {
	// Path names the blocks around the option, outermost first, and then the option.
	Path []string
	err  error
}

func (e *Error) Error() string { return strings.Join(e.Path, ": ") + ": " + e.err.Error() }

func (e *Error) Unwrap() error { return e.err }

// Bad returns an Error for the option of that name, formatted as by fmt.Errorf.
func Bad(name, format string, args ...any) error {
	return &Error{Path: []string{name}, err: fmt.Errorf(format, args...)}
}

// Within returns err as an Error whose Path begins with name, or nil if err is nil.
func Within(name string, err error) error {
	if inner, ok := errors.AsType[*Error](err); ok {
		return &Error{Path: append([]string{name}, inner.Path...), err: inner.err}
	}
	if err != nil {
		return &Error{Path: []string{name}, err: err}
	}
	return nil
}
