package table

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"os"
	"sort"
	"sync/atomic"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
)

// Table is safe for concurrent use.
type Table struct {
	folder *Folder
	file   *os.File
	salt   []byte
	aead   cipher.AEAD
	// starts has, for each block, a key that is above all earlier blocks and not above its own.
	starts []string
	ends   []int64
	// unwritten holds the last blocks, from the first that the disk refused.
	unwritten [][]byte
	damaged   atomic.Bool
}

func (t *Table) offset(block int) int64 {
	if block == 0 {
		return 0
	}
	return t.ends[block-1]
}

func (t *Table) nonce(offset int64) []byte {
	size := t.aead.NonceSize()
	return binary.BigEndian.AppendUint64(make([]byte, size-8, size), uint64(offset))
}

// cutField is only for bytes that have been authenticated.
func cutField(from []byte) (field, rest []byte) {
	length, n := binary.Uvarint(from)
	return from[n:][:length], from[n:][length:]
}

func (t *Table) readFooter(name string) (note []byte, err error) {
	info, err := t.file.Stat()
	if err != nil {
		return nil, err
	}
	tail, end := make([]byte, tailSize), info.Size()-tailSize
	if _, err := t.file.ReadAt(tail, end); err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint64(tail[saltSize:])
	if length > uint64(min(end, end/indexRatio+64<<10)) {
		return nil, errors.New("its footer has an impossible length")
	}
	footer, offset := make([]byte, length), end-int64(length)
	if _, err := t.file.ReadAt(footer, offset); err != nil {
		return nil, err
	}
	t.aead = t.folder.Cipher(tail[:saltSize])
	if footer, err = t.aead.Open(footer[:0], t.nonce(offset), footer, label(name)); err != nil {
		return nil, err
	}
	for note, footer = cutField(footer); len(footer) > 0; {
		start, rest := cutField(footer)
		size, n := binary.Uvarint(rest)
		t.starts, t.ends, footer = append(t.starts, string(start)), append(t.ends, t.offset(len(t.ends))+int64(size)), rest[n:]
	}
	return note, nil
}

// read returns a block, and the buffer that holds it.
func (t *Table) read(block int) (plain []byte, buffer *pool.Buffer, err error) {
	offset := t.offset(block)
	buffer = pool.Get(int(t.ends[block] - offset))
	if i := block - len(t.ends) + len(t.unwritten); i >= 0 {
		copy(buffer.B, t.unwritten[i])
	} else {
		_, err = t.file.ReadAt(buffer.B, offset)
	}
	if err == nil {
		plain, err = t.aead.Open(buffer.B[:0], t.nonce(offset), buffer.B, nil)
	}
	if err == nil {
		return plain, buffer, nil
	}
	buffer.Release()
	if !errors.Is(err, os.ErrClosed) && !t.damaged.Swap(true) {
		t.folder.warnDamaged(err)
		if t.file != nil {
			_ = os.Remove(t.file.Name()) // if it stays, it only fails again
		}
		t.folder.OnDamage()
	}
	return nil, nil, fault.Unavailable.Errorf("the gateway cannot read its copy of the S3 catalog, and is fetching it again; try again shortly")
}

// Damaged reports whether a read has failed.
func (t *Table) Damaged() bool { return t.damaged.Load() }

// Close makes later reads fail. The garbage collector also closes a table.
func (t *Table) Close() {
	if t.file != nil {
		_ = t.file.Close() // all that matters was synced
	}
}

// Get passes the value under key to use, if there is one.
func (t *Table) Get(key string, use func(value []byte) error) (found bool, err error) {
	c := cursor{table: t}
	defer c.release()
	if err := c.seek(key); err != nil || string(c.key) != key {
		return false, err
	}
	return true, use(c.value)
}

// cursor stands at a key, or has none at the end. Moving it ends the life of key and value.
type cursor struct {
	table      *Table
	key, value []byte
	rest       []byte
	buffer     *pool.Buffer
	nextBlock  int
}

func (c *cursor) seek(key string) error {
	starts := c.table.starts
	c.nextBlock = max(0, sort.Search(len(starts), func(i int) bool { return starts[i] > key })-1)
	for {
		if err := c.next(); err != nil || c.key == nil || string(c.key) >= key {
			return err
		}
	}
}

func (c *cursor) next() (err error) {
	if len(c.rest) == 0 {
		if c.release(); c.nextBlock == len(c.table.starts) {
			return nil
		}
		if c.rest, c.buffer, err = c.table.read(c.nextBlock); err != nil {
			return err
		}
		c.nextBlock++
	}
	c.key, c.rest = cutField(c.rest)
	c.value, c.rest = cutField(c.rest)
	return nil
}

func (c *cursor) release() {
	if c.buffer != nil {
		c.buffer.Release()
	}
	c.buffer, c.key, c.value = nil, nil, nil
}
