package table

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"os"
)

const (
	saltSize = 16
	// A file ends with the salt and the length of its footer.
	tailSize = saltSize + 8
	// A block is at least this many times as long as its line in the footer, which stays in
	// memory. Long keys thus take no more of it than short ones.
	indexRatio = 64
	// lineBytes exceeds what a line adds to its key.
	lineBytes = 8
)

var errOrder = errors.New("the keys are not in order")

// Writer makes a table.
type Writer struct {
	table *Table
	block []byte
	last  []byte
}

// Create starts a table. It cannot fail, since memory stands in for the disk.
func (f *Folder) Create() *Writer {
	t := &Table{folder: f, salt: make([]byte, saltSize)}
	rand.Read(t.salt)
	t.aead = f.Cipher(t.salt)
	if f.Dir != "" {
		err := os.MkdirAll(f.Dir, 0o700)
		if err == nil {
			t.file, err = os.CreateTemp(f.Dir, "new-*"+suffix)
		}
		t.warnUnwritten(err)
	}
	return &Writer{table: t}
}

func (t *Table) warnUnwritten(err error) {
	if err != nil {
		t.folder.Log.Warn("cannot write the S3 catalog's local copy, so a part of it stays in memory", "folder", t.folder.Dir, "error", err)
	}
}

// Add takes keys that are not empty, in rising order.
func (w *Writer) Add(key, value []byte) error {
	if bytes.Compare(key, w.last) <= 0 {
		return errOrder
	}
	t := w.table
	if len(w.block) == 0 {
		shared := 0
		for shared < len(w.last) && key[shared] == w.last[shared] {
			shared++
		}
		t.starts = append(t.starts, string(key[:shared+1]))
	}
	w.last = append(w.last[:0], key...)
	w.block = appendField(appendField(w.block, key), value)
	if len(w.block) >= max(t.folder.BlockBytes, indexRatio*(lineBytes+len(t.starts[len(t.starts)-1]))) {
		w.flush()
	}
	return nil
}

func appendField(to, field []byte) []byte {
	return append(binary.AppendUvarint(to, uint64(len(field))), field...)
}

func (w *Writer) flush() {
	t := w.table
	offset := t.offset(len(t.ends))
	sealed := t.aead.Seal(w.block[:0], t.nonce(offset), w.block, nil)
	t.ends, w.block = append(t.ends, offset+int64(len(sealed))), sealed[:0]
	if t.onDisk() {
		_, err := t.file.WriteAt(sealed, offset)
		if t.warnUnwritten(err); err == nil {
			return
		}
	}
	t.unwritten = append(t.unwritten, bytes.Clone(sealed))
}

func (t *Table) onDisk() bool { return t.file != nil && len(t.unwritten) == 0 }

// Finish returns the table. Unless it is kept, the next Prune deletes its file.
func (w *Writer) Finish() *Table {
	if len(w.block) > 0 {
		w.flush()
	}
	return w.table
}

// Keep lets Open find the table, with a few bytes of note. Call it once, before the table is shared.
func (t *Table) Keep(name string, note []byte) {
	if !t.onDisk() {
		return
	}
	footer := appendField(nil, note)
	for i, start := range t.starts {
		footer = binary.AppendUvarint(appendField(footer, []byte(start)), uint64(t.ends[i]-t.offset(i)))
	}
	offset := t.offset(len(t.ends))
	footer = t.aead.Seal(footer[:0], t.nonce(offset), footer, label(name))
	_, err := t.file.WriteAt(binary.BigEndian.AppendUint64(append(footer, t.salt...), uint64(len(footer))), offset)
	if err == nil {
		err = t.file.Sync()
	}
	if err == nil {
		err = t.rename(t.folder.path(name))
	}
	if err != nil {
		t.folder.Log.Warn("cannot keep the S3 catalog's local copy, so the next start fetches it again", "folder", t.folder.Dir, "error", err)
	}
}

// rename closes the file meanwhile, since Windows moves none that is open.
func (t *Table) rename(to string) error {
	from := t.file.Name()
	t.Close()
	err := os.Rename(from, to)
	if err != nil {
		to = from
	}
	var openErr error
	t.file, openErr = os.Open(to) // reads of a nil file fail, which counts as damage
	return errors.Join(err, openErr)
}

// label binds a file to its name and to the version of the format.
func label(name string) []byte { return []byte("avidp2p/table/1 " + name) }
