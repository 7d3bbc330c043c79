package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// These add a remedy to an error that is for want of permission, or for a read-only file system.
// They return any other as it is. dataDirectory is Caddy's.

// ExplainStorage is for an error of Caddy's storage, which is the folder root, or "" if it is no folder.
func ExplainStorage(err error, root, dataDirectory string) error {
	switch {
	case root == "":
		return err
	// Caddy's errors about its locks hide their cause.
	case !isDenied(err) && !isDenied(tryCreate(filepath.Join(root, "locks", "lock"))):
		return err
	case isWithin(root, dataDirectory):
		return explainDataDirectory(err, dataDirectory)
	}
	return fmt.Errorf("%w. The server runs as the user %s, who cannot use Caddy's storage: %s, "+
		"or give `storage file_system` a folder that this user can write", err, User(), handOver(root))
}

// ExplainStore is for an error of the file store at path. Its folder may hold others' files, and so stays theirs.
func ExplainStore(err error, path, dataDirectory string) error {
	switch {
	case !isDenied(err):
		return err
	case isWithin(path, dataDirectory):
		return explainDataDirectory(err, dataDirectory)
	}
	remedy := "give `store file` a path in a folder that this user can write"
	if _, statErr := os.Stat(path); statErr == nil && !errors.Is(err, syscall.EROFS) {
		remedy = fmt.Sprintf("as root, run `chown %s %s`", User(), Quote(path))
	}
	return fmt.Errorf("%w. The server runs as the user %s, who cannot write the store: %s", err, User(), remedy)
}

func explainDataDirectory(err error, dir string) error {
	return fmt.Errorf("%w. The server runs as the user %s, who cannot write Caddy's data directory: %s. "+
		"If it is read-only, or inside another user's home, set XDG_DATA_HOME to a writable folder "+
		"that outlasts a restart", err, User(), handOver(dir))
}

// handOver says how to give dir, and all that is in it, to the user of this process.
func handOver(dir string) string {
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	return fmt.Sprintf("as root, run `mkdir -p %[1]s && chown -R %[2]s %[1]s`", Quote(dir), User())
}

func isDenied(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS)
}

// isWithin reports whether path is dir, or lies below it.
func isWithin(path, dir string) bool {
	relative, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(relative)
}
