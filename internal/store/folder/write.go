package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// tryCreate returns the error that creating path, with any folders above it, would meet. It leaves nothing behind.
func tryCreate(path string) error {
	dir, _, err := nearest(filepath.Dir(path))
	if err != nil {
		return err
	}
	trial, err := os.CreateTemp(dir, ".caddy-saml-check-")
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("making a file in %s: %w", dir, failed.Err)
	}
	if err != nil {
		return err
	}
	return errors.Join(trial.Close(), os.Remove(trial.Name()))
}

// TryWrite returns the error that writing the file at path would meet, whether or not it exists. It changes nothing.
func TryWrite(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if os.IsNotExist(err) {
		return tryCreate(path)
	}
	if err != nil {
		return err
	}
	return file.Close()
}
