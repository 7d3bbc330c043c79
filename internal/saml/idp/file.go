package idp

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"go.uber.org/zap"
)

// coarsestModTime is the worst resolution of a file system's clock.
const coarsestModTime = 2 * time.Second

// LoadFile reads the metadata if it is in a file, and does nothing otherwise. It fails for a file that has
// never loaded, which is a typing error. One that broke later must not keep other connections from starting.
func (s *Source) LoadFile(ctx context.Context) error {
	if !s.IsFile() {
		return nil
	}
	err := s.Load(ctx)
	if err == nil {
		return nil
	}
	if s.Restore(ctx) {
		s.config.Logger.Warn("using the last good copy of the IdP's metadata", zap.Error(err))
		return nil
	}
	if s.Status().Withdrawn() {
		return nil
	}
	return err
}

// readFile also returns what to give to fileChanged later.
func readFile(path string, opts Options) ([]byte, fs.FileInfo, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, nil, explainFile(err)
	}
	if !info.Mode().IsRegular() { // opening a pipe could block forever
		return nil, info, errors.New("this is not a regular file; give the path of the metadata XML")
	}
	if err := opts.checkSize(info.Size()); err != nil {
		return nil, info, err
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, nil, explainFile(err)
	}
	defer file.Close()
	data, err := readBounded(file, opts)
	if err != nil {
		return nil, nil, explainFile(err)
	}
	if time.Since(info.ModTime()).Abs() < coarsestModTime {
		return data, nil, nil // it could change again and keep its time
	}
	return data, info, nil
}

// fileIsDue reports whether the file has changed. Now and then an unchanged one is due too,
// which brings its problems up to date.
func (s *Source) fileIsDue() bool {
	s.mu.Lock()
	known := s.file
	lastAttempt := s.lastAttempt
	s.mu.Unlock()
	return s.config.hasPassed(defaultInterval, lastAttempt) || fileChanged(s.config.Location, known)
}

// fileChanged costs one stat. It follows symbolic links, so a swapped link is a change.
func fileChanged(path string, known fs.FileInfo) bool {
	if known == nil {
		return true
	}
	info, err := os.Stat(path)
	if err != nil || !os.SameFile(info, known) {
		return true
	}
	return info.Size() != known.Size() || !info.ModTime().Equal(known.ModTime())
}

func explainFile(err error) error {
	if wrapper, ok := errors.AsType[*fs.PathError](err); ok {
		err = wrapper.Err
	}
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; check the path, which is relative to Caddy's working directory, "+
			"or begin a URL with https://", err)
	}
	return fmt.Errorf("%w; let the user that runs Caddy read the file", err)
}
