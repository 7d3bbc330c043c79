package store

import (
	"errors"
	"fmt"
	"strings"
)

// ErrInvalid reports a call that breaks the limits of Store. Such a call changes nothing.
var ErrInvalid = errors.New("invalid use of the store")

// ErrClosed reports a call made after Close.
var ErrClosed = errors.New("the store is closed")

// CheckKey enforces the limits on a key, set name or member. Its error does
// not quote the key, which may be a secret.
func CheckKey(key string) error {
	if key == "" || len(key) > MaxKey || strings.IndexByte(key, 0) >= 0 {
		return fmt.Errorf("%w: a key, set name or member must have 1 to %d bytes and no NUL", ErrInvalid, MaxKey)
	}
	return nil
}

// CheckOps enforces the limits on the arguments of Write.
func CheckOps(ops []Op) error {
	for i, op := range ops {
		if op.Kind < KindPut || op.Kind > KindRemove {
			return fmt.Errorf("step %d: %w: unknown kind %d", i, ErrInvalid, op.Kind)
		}
		err := CheckKey(op.Key)
		if err == nil && op.OnSet() {
			err = CheckKey(op.Member)
		}
		if err != nil {
			return fmt.Errorf("step %d: %w", i, err)
		}
	}
	return nil
}

// CheckPage enforces the limits on the arguments of Members.
func CheckPage(set string, limit int) error {
	if limit < 1 {
		return fmt.Errorf("%w: a page must have room for one member", ErrInvalid)
	}
	return CheckKey(set)
}

// OnSet reports whether Key names a set rather than a value.
func (op Op) OnSet() bool { return op.Kind == KindAdd || op.Kind == KindRemove }

// IsCheck reports whether op only tests a condition.
func (op Op) IsCheck() bool { return op.Kind == KindCheck || op.Kind == KindCheckAbsent }

// RunLength returns how many of ops, from the first on, are all or nothing. That is 1 for an op without a hash tag.
func RunLength(ops []Op) int {
	tag := hashTag(ops[0].Key)
	n := 1
	for tag != "" && n < len(ops) && hashTag(ops[n].Key) == tag {
		n++
	}
	return n
}

func hashTag(key string) string {
	_, rest, _ := strings.Cut(key, "{")
	tag, _, closed := strings.Cut(rest, "}")
	if !closed {
		return ""
	}
	return tag
}
