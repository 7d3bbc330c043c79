package ledger

import "errors"

// ErrAllowance says that a request needs more memory than Within allows it. Nothing has been changed.
var ErrAllowance = errors.New("the request needs more memory than it is allowed")

// What things take in memory, in bytes, with the copies that a request makes of them.
const (
	memoryPerItem   = 400
	memoryPerID     = 100
	memoryPerByte   = 4
	memoryPerReader = 768 << 10
)

// maxReaders is how many records one request reads at once.
const maxReaders = 32

// allowance is the memory that is left to one request. The zero value has no limit, and never changes.
type allowance struct {
	limited bool
	// whole is what there was at first.
	whole, left int
}

// Within returns the same ledger for one request, which may keep about that many bytes in memory.
// Past that, its methods return ErrAllowance.
func (l *Ledger) Within(bytes int) *Ledger {
	limited := *l
	limited.allowance = allowance{limited: true, whole: bytes, left: bytes}
	return &limited
}

func (a *allowance) spend(bytes int) error {
	if !a.limited {
		return nil
	}
	if bytes > a.left {
		return ErrAllowance
	}
	a.left -= bytes
	return nil
}

// batch is how many records to read at once, of those that can be large.
func (a *allowance) batch() int {
	if !a.limited {
		return maxReaders
	}
	return min(max(2, a.whole/memoryPerReader), maxReaders)
}

// memory estimates what the attributes take.
func (a Attributes) memory() int {
	total := 0
	for _, items := range a {
		for _, item := range items {
			total += memoryPerItem
			for _, text := range item {
				total += memoryPerByte * len(text)
			}
		}
	}
	return total
}
