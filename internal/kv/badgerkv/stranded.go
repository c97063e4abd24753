package badgerkv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"
	"slices"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/kv"
)

// Badger takes the first damaged record of a value log for its end, even a dead one.
// It would drop the intact values behind it without a word: when it rewrites the
// file, and when it opens the last one. This file keeps those values.

const (
	logHeaderBytes = 20
	// A record is two flag bytes, three varints, a key with its version, the value
	// and a checksum. Nothing here sets an expiry, and a value log has no flags.
	versionBytes, maxRecordHeadBytes = 8, 160
	scanBytes                        = 256 << 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// parseRecordHead returns the key, the value's offset and the length of what may be a record
// with no other flags than those given.
func parseRecordHead(head []byte, flags byte) (k []byte, valueAt, length int64, ok bool) {
	if len(head) < 3 || head[0]&^flags != 0 || head[1] != 0 || head[2] <= versionBytes || head[2] >= 0x80 {
		return nil, 0, 0, false
	}
	keyBytes := int(head[2])
	valueBytes, width := binary.Uvarint(head[3:])
	start := 3 + width + 1
	if width <= 0 || valueBytes > maxLogFileBytes || len(head) < start+keyBytes || head[start-1] != 0 {
		return nil, 0, 0, false
	}
	return head[start:][:keyBytes-versionBytes], int64(start + keyBytes), int64(start+keyBytes+crc32.Size) + int64(valueBytes), true
}

// walkLog returns the offset at which Badger would stop reading.
func walkLog(file *os.File, buffer []byte) (offset int64) {
	for offset = logHeaderBytes; ; {
		count, _ := file.ReadAt(buffer[:maxRecordHeadBytes], offset) // what cannot be read is damage too
		_, _, length, ok := parseRecordHead(buffer[:count], 0)
		if !ok {
			return offset
		}
		sum := crc32.New(castagnoli)
		_, err := io.CopyBuffer(sum, io.NewSectionReader(file, offset, length-crc32.Size), buffer)
		count, _ = file.ReadAt(buffer[:crc32.Size], offset+length-crc32.Size)
		if err != nil || !bytes.Equal(buffer[:count], sum.Sum(nil)) {
			return offset
		}
		offset += length
	}
}

// strandedKeys returns what look like the keys of records behind a log's first damage.
func (e *Engine) strandedKeys(name string) (map[string]bool, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	keys, buffer := map[string]bool{}, make([]byte, scanBytes+maxRecordHeadBytes)
	for offset := walkLog(file, buffer) + 1; ; offset += scanBytes {
		count, err := file.ReadAt(buffer, offset)
		if chunk := buffer[:count]; bytes.Count(chunk, []byte{0}) < count { // a crash leaves a long tail of zeros
			for i := range min(count, scanBytes) {
				if k, _, _, ok := parseRecordHead(chunk[i:], 0); ok && slices.Contains(e.options.LargeKinds, k[0]) {
					keys[string(k)] = true
				}
			}
		}
		if errors.Is(err, io.EOF) {
			return keys, nil
		} else if err != nil {
			return nil, err
		}
	}
}

// rescue writes again the values that a rewrite of this log would lose.
func (e *Engine) rescue(keys map[string]bool) error {
	for k := range keys {
		err := e.Update(func(b kv.Batch) error {
			return b.Lend([]byte(k), func(value []byte) error {
				if len(value) == 0 { // which is for the scrub
					return nil
				}
				return b.Set([]byte(k), bytes.Clone(value))
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// spareLastLog puts an empty log after one that has stranded values, or a spot that cannot
// be read. Badger then leaves that one as it is.
func (e *Engine) spareLastLog(dir string) error {
	last, info := listFolder(dir).lastValueLog()
	if info == nil {
		return nil
	}
	if keys, err := e.strandedKeys(valueLogName(dir, last)); err == nil && len(keys) == 0 {
		return nil
	}
	return durable.Replace(valueLogName(dir, last+1), make([]byte, logHeaderBytes))
}
