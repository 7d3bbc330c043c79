package main

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"
)

// tick is USER_HZ, the unit of the times in /proc/PID/stat.
const tick = 10 * time.Millisecond

// cpu returns the user and system time of p's whole group, ended children included.
func (p *process) cpu() (time.Duration, error) {
	files, _ := filepath.Glob("/proc/[0-9]*/stat") // it fails only for a bad pattern
	var total time.Duration
	alive := false
	for _, file := range files {
		data, _ := os.ReadFile(file) // other processes come and go
		// The fields from the third on: the name before them may hold spaces. See proc_pid_stat(5).
		fields := strings.Fields(string(data[strings.LastIndexByte(string(data), ')')+1:]))
		if len(fields) < 15 || fields[2] != strconv.Itoa(p.pid) {
			continue
		}
		alive = true
		for _, field := range fields[11:15] {
			ticks, err := strconv.ParseInt(field, 10, 64)
			if err != nil {
				return 0, err
			}
			total += time.Duration(ticks) * tick
		}
	}
	if !alive {
		return 0, fmt.Errorf("the server on %s has ended", p.addr)
	}
	return total, nil
}

// resident returns the megabytes of p's own memory, and of the files it maps, which the kernel can take back.
func (p *process) resident() (anon, file float64, err error) {
	status := fmt.Sprintf("/proc/%d/status", p.pid)
	sizes := procField(status, "RssAnon") + " " + procField(status, "RssFile")
	if _, err := fmt.Sscanf(sizes, "%f kB %f kB", &anon, &file); err != nil {
		return 0, 0, fmt.Errorf("reading %s: %w", status, err)
	}
	return anon * 1024 / 1e6, file * 1024 / 1e6, nil
}

// procField returns the value of the first line that begins with name and has a colon.
func procField(file, name string) string {
	for line := range strings.Lines(procText(file)) {
		if key, value, ok := strings.Cut(line, ":"); ok && strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return "unknown"
}

func procText(file string) string {
	data, _ := os.ReadFile(file) // callers cope with ""
	return strings.TrimSpace(string(data))
}

func describeMachine() string {
	load, _, _ := strings.Cut(procText("/proc/loadavg"), " ")
	return fmt.Sprintf("%s, %d cores, %s of memory; Linux %s on %s; %s. "+
		"Load average at the start: %s. The load generator and the upstream share these cores.",
		procField("/proc/cpuinfo", "model name"), runtime.NumCPU(), procField("/proc/meminfo", "MemTotal"),
		procText("/proc/sys/kernel/osrelease"), runtime.GOARCH, runtime.Version(), load)
}
