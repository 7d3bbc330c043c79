package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"path/filepath"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/cli/report"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
	"github.com/caddysaml/caddy-saml/internal/store/folder"
)

// Each user has a data directory of their own, so a command's storage need not be the server's.
// The commands that show our certificate therefore ask the server first.

// serverWait bounds the wait for a server that takes the connection and does not answer.
const serverWait = 10 * time.Second

// errOtherStorage reports a server that has no generated key in use, and would not find one that this user has.
var errOtherStorage = errors.New("the running server has not loaded this configuration, and has another data directory")

// askForKey asks the running server. It fails if there is none that can say.
func (o *Offline) askForKey() (admin.Key, error) {
	if o.admin == nil {
		return admin.Key{}, errors.New("the admin API is off")
	}
	type outcome struct {
		key admin.Key
		err error
	}
	server := *o.admin
	answered := make(chan outcome, 1)
	go func() { // Caddy's client takes no context
		key, err := callAdmin[admin.Key](&server, http.MethodGet, "/saml/key", nil)
		answered <- outcome{key: key, err: err}
	}()
	select {
	case answer := <-answered:
		if answer.err == nil {
			return answer.key, nil
		}
	case <-time.After(serverWait):
	}
	return admin.Key{}, fmt.Errorf("no server at %s says which key it has", o.admin.address)
}

// findCertificate sets o.Pairs, unless a key_pair is configured or no key has been made.
// A pair that comes from the running server lacks its private key.
// If the storage was read because no server could be asked, unasked says why.
func (o *Offline) findCertificate(ctx context.Context) (unasked string, err error) {
	if len(o.Pairs) > 0 {
		return "", nil
	}
	server, err := o.askForKey()
	switch {
	case err != nil:
		return err.Error(), o.readKeys(ctx)
	case server.Certificate != "":
		certs, err := textfile.Certificates([]byte(server.Certificate))
		if err != nil {
			return "", fmt.Errorf("the running server's certificate: %w", err)
		}
		o.Pairs = []keys.Pair{{Cert: certs[0]}}
		return "", nil
	case o.hasDefaultStorage && !isSameFolder(server.DataDirectory, caddy.AppDataDir()):
		return "", fmt.Errorf("%w, %s; load it with `caddy reload`, and run this again",
			errOtherStorage, server.DataDirectory)
	}
	return "", o.readKeys(ctx)
}

func isSameFolder(a, b string) bool { return filepath.Clean(a) == filepath.Clean(b) }

// findOrMakeCertificate sets o.Pairs. It writes to notes if it makes a key, or if the server may have another.
func (o *Offline) findOrMakeCertificate(ctx context.Context, notes io.Writer) error {
	unasked, err := o.findCertificate(ctx)
	if err != nil {
		return err
	}
	if len(o.Pairs) == 0 {
		if err := o.makeKey(ctx, notes); err != nil {
			return err
		}
	}
	if unasked != "" && o.hasDefaultStorage {
		fmt.Fprintf(notes, "As %s, this is the key in %s, the data directory of the user %s. "+
			"A server that runs as another user has another key: start it, and run this again.\n",
			unasked, caddy.AppDataDir(), folder.User())
	}
	return nil
}

// makeKey makes the key pair in Caddy's storage, sets o.Pairs, and says so in notes.
// In the file system, the new files belong to the owner of their folder.
func (o *Offline) makeKey(ctx context.Context, notes io.Writer) (err error) {
	root := keys.FolderOf(o.storage)
	if root == "" {
		o.Pairs, err = keys.OrGenerated(ctx, nil, o.storage, time.Now())
		if err == nil {
			fmt.Fprintf(notes, "Made a new key: %s in Caddy's storage.\n", keys.StorageKey)
		}
		return err
	}
	dir := filepath.Join(root, path.Dir(keys.StorageKey))
	err = folder.AsOwner(dir, func() (err error) {
		o.Pairs, err = keys.OrGenerated(ctx, nil, o.storage, time.Now())
		if err == nil {
			fmt.Fprintf(notes, "Made a new key: %s, which only the user %s can read.\n",
				filepath.Join(root, keys.StorageKey), folder.User())
		}
		return err
	})
	if errors.Is(err, folder.ErrOwnerUnknown) {
		return fmt.Errorf("there is no key yet, and none was made: %w. Start the server, which makes one, "+
			"or run `mkdir -p -m 700 %s` as its user. Then run this again", err, folder.Quote(dir))
	}
	return err
}

// checkKeyFolder adds a warning to result if this user could not store a new key.
func (o *Offline) checkKeyFolder(result *report.Check) {
	root := keys.FolderOf(o.storage)
	if root == "" {
		return
	}
	if err := folder.TryWrite(filepath.Join(root, keys.StorageKey)); err != nil {
		warning := fmt.Sprintf("the user %s cannot make our key in Caddy's storage: %v; "+
			"run this as the server's user, or give this user the folder %s", folder.User(), err, root)
		result.Warnings = append(result.Warnings, warning)
	}
}
