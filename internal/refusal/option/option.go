// Package option says which option of a configuration is at fault.
package option

import (
	"errors"
	"fmt"
	"strings"
)

// Error is a fault in an option. The Caddyfile adapter turns its Path into a line.
type Error struct {
	Path []string
	err  error
}

func (e *Error) Error() string { return strings.Join(e.Path, ": ") + ": " + e.err.Error() }

func (e *Error) Unwrap() error { return e.err }

// Bad says what is wrong with the option of that name.
func Bad(name, format string, args ...any) error {
	return &Error{[]string{name}, fmt.Errorf(format, args...)}
}

// Within names the option or block that err, which may be nil, is about.
func Within(name string, err error) error {
	if inner, ok := errors.AsType[*Error](err); ok {
		return &Error{append([]string{name}, inner.Path...), inner.err}
	}
	if err != nil {
		return &Error{[]string{name}, err}
	}
	return nil
}
