//go:build linux || darwin || freebsd || netbsd || openbsd

package folder

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"syscall"
)

// AsOwner runs write, which makes files in dir, as the user who owns dir or the closest folder above it.
// It fails if this process cannot act as that user, or if several users may write there: the server could be any.
//
// Root's whole process has the owner's rights until write returns, so this is for commands, and not for a server.
func AsOwner(dir string, write func() error) error {
	existing, info, err := nearest(dir)
	if err != nil {
		return err
	}
	stat := info.Sys().(*syscall.Stat_t)
	owner := int(stat.Uid)
	group := int(stat.Gid)
	const groupWrites, othersWrite = 0o020, 0o002
	sharedWithGroup := info.Mode()&groupWrites != 0 && !isPrivateGroup(owner, group)
	switch {
	case info.Mode()&othersWrite != 0 || sharedWithGroup:
		return fmt.Errorf("several users may write in %s, so %w", existing, ErrOwnerUnknown)
	case owner == os.Geteuid():
		return write()
	case os.Geteuid() != 0:
		return fmt.Errorf("%s belongs to the user %s, so %w", existing, userName(owner), ErrOwnerUnknown)
	}
	return actAs(owner, group, write)
}

// actAs runs do with the rights of another user. Unlike a chown afterwards, that cannot be misled by a symbolic link.
func actAs(owner, group int, do func() error) (err error) {
	ownGroup := os.Getegid()
	if err := syscall.Setegid(group); err != nil {
		return fmt.Errorf("acting as the user %s: %w", userName(owner), err)
	}
	defer func() { err = errors.Join(err, syscall.Setegid(ownGroup)) }()
	if err := syscall.Seteuid(owner); err != nil {
		return fmt.Errorf("acting as the user %s: %w", userName(owner), err)
	}
	defer func() { err = errors.Join(err, syscall.Seteuid(0)) }()
	return do()
}

// isPrivateGroup reports whether a group is that of one user alone. By convention it has their name.
func isPrivateGroup(owner, group int) bool {
	found, err := user.LookupGroupId(strconv.Itoa(group))
	return owner != 0 && err == nil && found.Name == userName(owner)
}
