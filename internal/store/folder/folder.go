// Package folder deals with who may write the folders in which the server keeps its keys and its store.
//
// The server's files are readable by their owner alone. So one that a command makes as another user stops the server.
package folder

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// nearest returns path if that exists, and otherwise the closest folder above it that does.
func nearest(path string) (string, fs.FileInfo, error) {
	for {
		info, err := os.Stat(path)
		parent := filepath.Dir(path)
		if !os.IsNotExist(err) || parent == path {
			return path, info, err
		}
		path = parent
	}
}

// Quote returns path as one word of a shell command.
func Quote(path string) string {
	if plainPath.MatchString(path) {
		return path
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}

var plainPath = regexp.MustCompile(`^[\w./-]+$`)
