package main

import (
	"fmt"
	"log"
	"slices"
	"strings"
)

type metric int

const (
	serverCPU metric = iota // microseconds for a unit of work
	redisCPU
	rate      // units a second
	startTime // milliseconds
	reloadTime
	anonAtStart // megabytes
	anonActive
	anonAll
	fileAll
	disk      // bytes a session
	writeRate // SCIM writes a second
)

// sample is what one turn measured.
type sample map[metric]float64

type row struct {
	name string
	turn func() (sample, error)
	// baselines each give the row a line.
	baselines []*row
	samples   []sample
}

type column struct {
	title    string
	metric   metric
	decimals int
	// compare sets a value against the baseline's. If nil, the column has the value itself.
	compare func(value, baseline float64) float64
}

func ratio(value, baseline float64) float64      { return value / baseline }
func difference(value, baseline float64) float64 { return value - baseline }

// costColumns show what server.measure returns.
func costColumns(unit string) []column {
	return []column{
		{title: "CPU ratio", metric: serverCPU, decimals: 2, compare: ratio},
		{title: "Throughput ratio", metric: rate, decimals: 2, compare: ratio},
		{title: "CPU per " + unit + ", µs", metric: serverCPU},
		{title: "Redis's CPU, µs", metric: redisCPU, decimals: 1},
		{title: "Per second", metric: rate},
	}
}

type table struct {
	title, method string
	columns       []column
	rows          []*row
}

func (t *table) add(name string, turn func() (sample, error), baselines ...*row) *row {
	r := &row{name: name, turn: turn, baselines: baselines}
	t.rows = append(t.rows, r)
	return r
}

// run gives each row one turn a round, beginning one row later each time, and prints the table.
func (t *table) run(rounds int) error {
	for round := range rounds {
		log.Printf("%s: round %d of %d", t.title, round+1, rounds)
		for i := range t.rows {
			r := t.rows[(round+i)%len(t.rows)]
			s, err := r.turn()
			if err != nil {
				return fmt.Errorf("%s: %w", r.name, err)
			}
			r.samples = append(r.samples, s)
		}
	}

	fmt.Printf("## %s\n\n%s %s.\n\n| Server | Baseline |", t.title, t.method, count(rounds, "round"))
	for _, c := range t.columns {
		fmt.Printf(" %s |", c.title)
	}
	fmt.Printf("\n|---|---|%s\n", strings.Repeat("--:|", len(t.columns)))
	for _, r := range t.rows {
		if len(r.baselines) == 0 {
			t.printLine(r, new(row))
		}
		for _, baseline := range r.baselines {
			t.printLine(r, baseline)
		}
	}
	fmt.Println()
	return nil
}

func (t *table) printLine(r, baseline *row) {
	fmt.Printf("| %s | %s |", r.name, baseline.name)
	for _, c := range t.columns {
		fmt.Printf(" %s |", c.cell(r, baseline))
	}
	fmt.Println()
}

// cell is "" where there is nothing measured, or nothing to compare with.
func (c column) cell(r, baseline *row) string {
	var values []float64
	for round, s := range r.samples {
		value, measured := s[c.metric]
		if !measured || c.compare != nil && baseline.samples == nil {
			continue
		}
		if c.compare != nil {
			value = c.compare(value, baseline.samples[round][c.metric])
		}
		values = append(values, value)
	}
	slices.Sort(values)
	n := len(values)
	if n == 0 {
		return ""
	}
	median := fmt.Sprintf("%.*f", c.decimals, (values[(n-1)/2]+values[n/2])/2)
	if n == 1 {
		return median
	}
	return fmt.Sprintf("%s (%.*f–%.*f)", median, c.decimals, values[0], c.decimals, values[n-1])
}
