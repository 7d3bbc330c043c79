package boltstore

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"time"

	bolt "go.etcd.io/bbolt"
)

// The file has two buckets. formatBucket holds the version. recordsBucket holds
//
//	'v' key               record
//	's' set NUL member    record with no value
//	'x' anything          nothing: an index in formats 1 and 2, which the sweep deletes
//
// A record is a checksum, the expiry in Unix microseconds, and the value. Numbers are big-endian.
// From format 3 on, the expiry's top bit marks a value that is compressed: an S2 block that uses the dictionary.
// Values and members share a bucket, so that a commit writes fewer pages.
var (
	formatBucket  = []byte("caddy-saml")
	formatKey     = []byte("format")
	recordsBucket = []byte("records")
)

// formats are the versions of the file that open. Upgrade raises it to the last,
// and any other commit to compressedFormat, whose records are laid out alike.
var formats = []string{"1", "2", compressedFormat, format}

const (
	compressedFormat = "3"
	format           = "4"

	valueTag  = 'v'
	memberTag = 's'
	indexTag  = 'x'

	checksumSize = 4
	expirySize   = 8
	headerSize   = checksumSize + expirySize

	never         = math.MaxInt64
	compressedBit = 1 << 63
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// record is a decoded value or member. The zero record stands for an absent one.
type record struct {
	expiry int64
	// stored is the value as the file has it.
	stored     []byte
	compressed bool
}

// value returns a copy that the caller may keep.
func (r record) value() ([]byte, error) {
	if !r.compressed {
		return bytes.Clone(r.stored), nil
	}
	value, err := dictionary.Decode(nil, r.stored)
	if err != nil {
		return nil, fmt.Errorf("%w: a value does not unpack: %w", errDamaged, err)
	}
	return value, nil
}

func (r record) exists() bool          { return r.expiry != 0 }
func (r record) liveAt(now int64) bool { return r.exists() && now < r.expiry }

func expiryOf(t time.Time) int64 {
	if t.IsZero() {
		return never
	}
	return max(t.UnixMicro(), 1)
}

func valueKey(key string) []byte { return []byte(string(valueTag) + key) }

func memberKey(set, member string) []byte { return []byte(string(memberTag) + set + "\x00" + member) }

// checksum covers a record and its key. bbolt itself verifies only its two meta pages.
func checksum(key, rest []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, rest)
}

// encode returns the record to store under key. It compresses the value if that makes it shorter.
func encode(key, value []byte, expires time.Time) []byte {
	header := uint64(expiryOf(expires))
	if compressed := dictionary.Encode(nil, value); len(compressed) < len(value) {
		header |= compressedBit
		value = compressed
	}
	data := make([]byte, checksumSize, headerSize+len(value))
	data = append(binary.BigEndian.AppendUint64(data, header), value...)
	binary.BigEndian.PutUint32(data, checksum(key, data[checksumSize:]))
	return data
}

// decode verifies the checksum, and returns a record that shares its memory with data.
func decode(key, data []byte) (record, error) {
	if len(data) == 0 && key[0] == indexTag {
		return record{}, nil
	}
	if len(data) < headerSize || binary.BigEndian.Uint32(data) != checksum(key, data[checksumSize:]) {
		return record{}, fmt.Errorf("%w: a record fails its checksum", errDamaged)
	}
	header := binary.BigEndian.Uint64(data[checksumSize:])
	return record{
		expiry:     int64(header &^ compressedBit),
		stored:     data[headerSize:],
		compressed: header&compressedBit != 0,
	}, nil
}

// load returns the record under key, expired or not.
func load(b *bolt.Bucket, key []byte) (record, error) {
	data := b.Get(key)
	if data == nil {
		return record{}, nil
	}
	return decode(key, data)
}
