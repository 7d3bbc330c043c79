package admin

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
)

// Key tells a command, which may run as another user, what the server's generated key is.
type Key struct {
	// Certificate is in PEM. It is "" if the running configuration has a key_pair, or no saml app.
	Certificate string `json:"certificate,omitempty"`
	// DataDirectory is the server's. Its key is there, or will be, unless the configuration names a storage.
	DataDirectory string `json:"data_directory"`
}

// ServeKey answers GET /saml/key. It needs no API, as the running configuration may have no saml app yet.
func ServeKey(w http.ResponseWriter, certificate []byte) error {
	return writeJSON(w, http.StatusOK, Key{Certificate: string(certificate), DataDirectory: caddy.AppDataDir()})
}
