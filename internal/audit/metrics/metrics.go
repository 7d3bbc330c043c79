// Package metrics reports to Prometheus. Every label value is a configured
// connection or a code of ours, so no visitor can add a series.
package metrics

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// The counters belong to the process: Caddy makes a new registry at each reload.
var (
	// Logins is labelled by connection and result: "success" or a refusal code.
	Logins = counter("logins_total", "Logins by connection and result.", "connection", "result")
	// Denials is labelled by refusal code.
	Denials = counter("denials_total", "Requests refused outside a login, by code.", "code")
	// Ended is labelled by cause: "logout", "idp_logout", "revoked" or "scim".
	Ended = counter("sessions_ended_total", "Sessions ended before their time, by cause.", "cause")

	sessions     = describe("sessions", "Sessions in the store, on all nodes.")
	storeUp      = describe("store_up", "Whether the store answers and takes writes.")
	keyMismatch  = describe("key_mismatch", "Whether a node that shares the store has other keys.")
	connectionUp = describe("connection_up",
		"Whether the connection has usable metadata, of the IdP that its people came from.", "connection")
	metadataAge    = describe("metadata_age_seconds", "Time since the IdP's metadata was last read.", "connection")
	metadataExpiry = describe("metadata_expiry_timestamp_seconds",
		"When the IdP's fetched metadata expires, and logins stop.", "connection")
	idpExpiry = describe("idp_certificate_expiry_timestamp_seconds",
		"When the IdP's longest-lived signing certificate expires.", "connection")
	spExpiry = describe("sp_certificate_expiry_timestamp_seconds", "When our signing certificate expires.")
)

func counter(name, help string, labels ...string) *prometheus.CounterVec {
	return prometheus.NewCounterVec(prometheus.CounterOpts{Name: "caddy_saml_" + name, Help: help}, labels)
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("caddy_saml_"+name, help, labels, nil)
}

// Health is the state of a running configuration.
type Health struct {
	// StoreError is "" if the store answers and takes writes.
	StoreError string `json:"store_error,omitempty"`
	// StoreReadable is whether the store answers, which a full one does.
	StoreReadable bool `json:"-"`
	// KeyMismatch is "" unless a node that shares the store has other keys.
	KeyMismatch        string             `json:"key_mismatch,omitempty"`
	CertificateExpires time.Time          `json:"certificate_expires"`
	Connections        []ConnectionHealth `json:"connections"`
}

// ConnectionHealth is the state of one connection.
type ConnectionHealth struct {
	Name string `json:"name"`
	// OK is whether there is usable metadata, of the IdP that its people came from.
	// Error says why not, or why the last attempt to read it failed.
	OK                 bool      `json:"ok"`
	Error              string    `json:"error,omitempty"`
	IdPChanged         bool      `json:"idp_changed,omitempty"`
	Dormant            bool      `json:"dormant,omitempty"`
	MetadataLoaded     time.Time `json:"metadata_loaded,omitzero"`
	MetadataExpires    time.Time `json:"metadata_expires,omitzero"`
	CertificateExpires time.Time `json:"certificate_expires,omitzero"`
	Warnings           []string  `json:"warnings,omitempty"`
}

// Gauges reads the state of a configuration at each scrape.
type Gauges struct {
	Health func(context.Context) Health
	Count  func(context.Context) (int, error)

	mu         sync.Mutex
	count      int       // the last slow count of sessions
	reuseUntil time.Time // until when it is reused
}

// Register adds the counters and g to a configuration's registry.
func (g *Gauges) Register(registry *prometheus.Registry) error {
	return errors.Join(registry.Register(Logins), registry.Register(Denials), registry.Register(Ended),
		registry.Register(SCIMChanges), registry.Register(SCIMErrors), registry.Register(g))
}

// Describe implements prometheus.Collector.
func (g *Gauges) Describe(ch chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		sessions, storeUp, keyMismatch, connectionUp, metadataAge, metadataExpiry, idpExpiry, spExpiry,
	} {
		ch <- d
	}
}

// Collect implements prometheus.Collector.
func (g *Gauges) Collect(ch chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 8*time.Second)
	defer cancel()
	gauge := func(d *prometheus.Desc, value float64, labels ...string) {
		ch <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, value, labels...)
	}
	h := g.Health(ctx)
	gauge(storeUp, zeroOrOne(h.StoreError == ""))
	gauge(keyMismatch, zeroOrOne(h.KeyMismatch != ""))
	gauge(spExpiry, float64(h.CertificateExpires.Unix()))
	for _, c := range h.Connections {
		gauge(connectionUp, zeroOrOne(c.OK), c.Name)
		if !c.MetadataLoaded.IsZero() {
			gauge(metadataAge, time.Since(c.MetadataLoaded).Seconds(), c.Name)
		}
		if !c.MetadataExpires.IsZero() {
			gauge(metadataExpiry, float64(c.MetadataExpires.Unix()), c.Name)
		}
		if c.OK {
			gauge(idpExpiry, float64(c.CertificateExpires.Unix()), c.Name)
		}
	}
	if h.StoreReadable {
		if n, err := g.sessions(ctx); err == nil {
			gauge(sessions, float64(n))
		}
	}
}

// sessions returns the number of sessions. It reuses a slow count, so that counting takes at most 1% of the time.
func (g *Gauges) sessions(ctx context.Context) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	start := time.Now()
	if start.Before(g.reuseUntil) {
		return g.count, nil
	}
	n, err := g.Count(ctx)
	if took := time.Since(start); err == nil && took > 50*time.Millisecond {
		g.count = n
		g.reuseUntil = start.Add(100 * took)
	}
	return n, err
}

func zeroOrOne(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
