package main

import (
	"fmt"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

const profileSeconds = 10

var notInFileName = regexp.MustCompile(`[^a-z0-9]+`)

// saveProfile repeats work while Caddy profiles itself. These turns are not
// reported, as profiling costs CPU. Without -profile it does nothing.
func (l *lab) saveProfile(s *server, title string, work load) error {
	if l.profile == "" {
		return nil
	}
	if err := os.MkdirAll(l.profile, 0o750); err != nil {
		return err
	}
	name := strings.ToLower(strings.ReplaceAll(title+" "+s.name, ",", ""))
	file := filepath.Join(l.profile, notInFileName.ReplaceAllString(name, "-")+".pprof")
	log.Printf("profiling into %s", file)
	done := make(chan error, 1)
	go func() {
		data, err := s.callAdmin(http.MethodGet, fmt.Sprintf("/debug/pprof/profile?seconds=%d", profileSeconds), "")
		if err == nil {
			err = os.WriteFile(file, []byte(data), 0o600)
		}
		done <- err
	}()
	for len(done) == 0 {
		if _, err := s.measure(work); err != nil {
			return err
		}
	}
	return <-done
}
