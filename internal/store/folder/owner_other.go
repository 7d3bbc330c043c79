//go:build !(linux || darwin || freebsd || netbsd || openbsd)

package folder

// AsOwner runs write as it is. On Windows, new files take their permissions from their folder.
func AsOwner(_ string, write func() error) error { return write() }
