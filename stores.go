package caddysaml

import (
	"cmp"
	"fmt"
	"path/filepath"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/keys/secret"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/store/folder"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
)

// storeModule is a module in saml.stores. Provisioning one opens nothing, so
// that `caddy validate` works beside a running server.
type storeModule interface {
	// identity is the same for modules that can share an open store.
	identity() string
	// open opens the store for a server, and creates it if there is none.
	open() (store.Store, error)
	// read opens the store for a command that only reads. It creates nothing.
	read() (store.Reader, error)
}

// loadStore provisions the store's module.
func (c *Config) loadStore(ctx caddy.Context) (storeModule, error) {
	if c.StoreRaw == nil {
		file := new(FileStore)
		return file, option.Within("store", file.Provision(ctx))
	}
	loaded, err := ctx.LoadModule(c, "StoreRaw")
	module, ok := loaded.(storeModule)
	if err == nil && !ok {
		err = fmt.Errorf("%T is not a store; use file or redis", loaded)
	}
	return module, option.Within("store", err)
}

// openStores keeps a store open while the old and the new configuration overlap.
var openStores = caddy.NewUsagePool()

// pooledStore is an entry of openStores. It is closed when the last configuration releases it.
type pooledStore struct{ store.Store }

func (p pooledStore) Destruct() error { return p.Close() }

// acquireStore returns the open store with m's identity, and opens it if there is none.
// The caller releases it with openStores.Delete.
func acquireStore(m storeModule) (store.Store, error) {
	pooled, _, err := openStores.LoadOrNew(m.identity(), func() (caddy.Destructor, error) {
		s, err := m.open()
		return pooledStore{Store: s}, err
	})
	if err != nil {
		return nil, err
	}
	return pooled.(pooledStore).Store, nil
}

// storeLog looks the logger up each time, as a store outlives configurations.
func storeLog() *zap.Logger { return caddy.Log().Named("saml.store") }

func logStoreError(err error) { storeLog().Error("store failed", zap.Error(err)) }

func logStoreWarning(err error) { storeLog().Warn("store degraded", zap.Error(err)) }

func logStoreRecovery() { storeLog().Info("store recovered") }

func logEmptyRedis() {
	storeLog().Warn("store is new",
		zap.String("detail", "Redis, or one master of the cluster, has none of our records. "+
			"That is expected at a first start. Otherwise it has lost them: sessions, tokens and stored grants are gone, "+
			"people who were deactivated or removed can sign in again, and a used assertion works again while it is valid."),
		zap.String("remedy",
			"If this is not a first start, check the URL and key_prefix, and restore Redis from a snapshot. "+
				"Without one, have each IdP provision its users again, and repeat the removals in the audit log. "+
				"Only then run `CONFIG SET appendonly yes`, and put that setting in Redis's configuration file, "+
				"so that it keeps its data across a restart. A Redis that starts with it ignores the snapshot."))
}

func logRestoredRedis() {
	storeLog().Warn("store was replaced",
		zap.String("detail", "Redis, or one master of the cluster, holds earlier data, as after restoring a snapshot. "+
			"What has changed since that data was saved is undone."),
		zap.String("remedy", "Repeat the revocations, removals and deactivations that the audit log has since then."))
}

// FileStore keeps sessions in one file, for one node.
type FileStore struct {
	// Default: saml/sessions.db in Caddy's data directory.
	Path string `json:"path,omitempty"`
}

// CaddyModule implements caddy.Module.
func (FileStore) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "saml.stores.file", New: func() caddy.Module { return new(FileStore) }}
}

// Provision implements caddy.Provisioner.
func (f *FileStore) Provision(caddy.Context) error {
	path, err := secret.Expand(cmp.Or(f.Path, filepath.Join(caddy.AppDataDir(), "saml", "sessions.db")))
	if err == nil {
		f.Path, err = filepath.Abs(path)
	}
	return err
}

func (f *FileStore) identity() string { return "file " + f.Path }

func (f *FileStore) open() (store.Store, error) {
	s, err := boltstore.Open(f.Path, boltstore.Options{Now: now, OnError: logStoreError})
	if err != nil {
		return nil, folder.ExplainStore(err, f.Path, caddy.AppDataDir())
	}
	return s, nil
}

func (f *FileStore) read() (store.Reader, error) { return boltstore.OpenReader(f.Path) }

// RedisStore keeps sessions in Redis, for any number of nodes. Its text fields take `{env.X}` and `{file.X}`.
type RedisStore struct {
	// redis://[USER:PASSWORD@]HOST:PORT[/DB], or rediss:// for TLS. With Sentinel
	// the host is a sentinel, and the rest is for the data nodes. Required.
	URL string `json:"url"`

	// Replace those of the URL.
	Username string `json:"username,omitempty"`
	Password string `json:"password,omitempty"`

	// Begins every key. Default: `saml:`.
	KeyPrefix string `json:"key_prefix,omitempty"`

	// Further sentinels or cluster nodes, as HOST:PORT.
	Addresses []string `json:"addresses,omitempty"`

	// The master's name. It turns on Sentinel.
	Sentinel         string `json:"sentinel,omitempty"`
	SentinelUsername string `json:"sentinel_username,omitempty"`
	SentinelPassword string `json:"sentinel_password,omitempty"`

	// Turns on Redis Cluster.
	Cluster bool `json:"cluster,omitempty"`

	// A PEM file of authorities to trust. Default: the system's.
	TLSCA string `json:"tls_ca,omitempty"`

	// PEM files of a client certificate and its key.
	TLSCertificate string `json:"tls_certificate,omitempty"`
	TLSKey         string `json:"tls_key,omitempty"`

	// config is as the commands use it. open completes it for a server.
	config redisstore.Config
	// fingerprint covers config and what its TLS files held at Provision.
	fingerprint string
}

// CaddyModule implements caddy.Module.
func (RedisStore) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "saml.stores.redis", New: func() caddy.Module { return new(RedisStore) }}
}

// Provision implements caddy.Provisioner.
func (r *RedisStore) Provision(caddy.Context) error {
	var firstErr error
	expand := func(text string) string {
		expanded, err := secret.Expand(text)
		firstErr = cmp.Or(firstErr, err)
		return expanded
	}
	r.config = redisstore.Config{
		URL:              expand(r.URL),
		Username:         expand(r.Username),
		Password:         expand(r.Password),
		Prefix:           expand(r.KeyPrefix),
		Cluster:          r.Cluster,
		SentinelMaster:   expand(r.Sentinel),
		SentinelUsername: expand(r.SentinelUsername),
		SentinelPassword: expand(r.SentinelPassword),
		CAFile:           expand(r.TLSCA),
		CertFile:         expand(r.TLSCertificate),
		KeyFile:          expand(r.TLSKey),
		Passive:          true,
	}
	for _, address := range r.Addresses {
		r.config.Addresses = append(r.config.Addresses, expand(address))
	}
	if firstErr != nil {
		return firstErr
	}
	var err error
	r.fingerprint, err = r.config.Fingerprint()
	return err
}

func (r *RedisStore) identity() string { return "redis " + r.fingerprint }

func (r *RedisStore) open() (store.Store, error) {
	config := r.config
	config.Passive = false
	config.OnError = logStoreError
	config.OnWarning = logStoreWarning
	config.OnRecovery = logStoreRecovery
	config.OnEmpty = logEmptyRedis
	config.OnRestore = logRestoredRedis
	return redisstore.Open(config)
}

func (r *RedisStore) read() (store.Reader, error) { return redisstore.Open(r.config) }
