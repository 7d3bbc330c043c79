package review

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
)

// folder returns the folder on disk in which t's file is looked for. It returns "" if there is none, or if
// the site has a file system of its own.
func (t trip) folder() string {
	if slices.ContainsFunc(t.served(), namesFileSystem) {
		return ""
	}
	root := t.root()
	if end := t.end(); end.files && end.source != "" {
		root = strings.ReplaceAll(end.Handler.(*fileserver.FileServer).Root, rootPlaceholder, root)
	}
	return caddy.NewReplacer().ReplaceKnown(root, "")
}

func namesFileSystem(h hit) bool {
	switch handler := h.Handler.(type) {
	case *caddyhttp.VarsMiddleware:
		return (*handler)["fs"] != nil
	case *fileserver.FileServer:
		return handler.FileSystem != "" && handler.FileSystem != "{http.vars.fs}"
	}
	return false
}

// isFixed reports whether folder is the same for every request, wherever Caddy is started.
func isFixed(folder string) bool { return filepath.IsAbs(folder) && !strings.Contains(folder, "{") }

// isMissing reports whether folder is known not to exist.
func isMissing(folder string) bool {
	if !isFixed(folder) {
		return false
	}
	_, err := os.Stat(folder)
	return errors.Is(err, fs.ErrNotExist)
}

// holdsFrontController reports whether folder is known to hold an index.php.
func holdsFrontController(folder string) bool {
	if !isFixed(folder) {
		return false
	}
	_, err := os.Stat(filepath.Join(folder, frontController))
	return err == nil
}
