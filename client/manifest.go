package client

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"

	"github.com/avidp2p/avidp2p/api"
)

// A manifest that grows beyond this moves to a file, since a tree may have any number of entries.
const manifestMemoryBytes = 8 << 20

// manifest collects the items of a run. The names of pieces become known later than the entries
// that they belong to, so they are kept apart until it is sent.
type manifest struct {
	// The entries' lines are those in file, and then those in latest.
	file    *os.File
	spilled int64
	latest  bytes.Buffer
	inserts []insert
}

// insert is the pieces that go before the line at an offset.
type insert struct {
	offset int64
	pieces []*api.Item
}

func (m *manifest) add(item api.Item, pieces []*api.Item) (err error) {
	if len(pieces) > 0 {
		m.inserts = append(m.inserts, insert{m.spilled + int64(m.latest.Len()), pieces})
	}
	if err := json.NewEncoder(&m.latest).Encode(item); err != nil || m.latest.Len() < manifestMemoryBytes {
		return err
	}
	if m.file == nil {
		if m.file, err = os.CreateTemp("", "avidp2p-manifest-*"); err == nil {
			_ = os.Remove(m.file.Name()) // where an open file can lose its name, a crash leaves nothing
		}
	}
	if err == nil {
		var n int64
		n, err = m.latest.WriteTo(m.file)
		m.spilled += n
	}
	if err != nil {
		return fmt.Errorf("cannot keep the list of so many files in %s (%w): set TMPDIR to a folder with room", os.TempDir(), err)
	}
	return nil
}

// open returns the whole manifest. Every piece must have been sent.
func (m *manifest) open() io.ReadCloser {
	lines := io.Reader(bytes.NewReader(m.latest.Bytes()))
	if m.file != nil {
		lines = io.MultiReader(io.NewSectionReader(m.file, 0, m.spilled), lines)
	}
	r, w := io.Pipe()
	go func() { w.CloseWithError(m.write(bufio.NewWriterSize(w, 64<<10), lines)) }()
	return r
}

func (m *manifest) write(w *bufio.Writer, lines io.Reader) error {
	var offset int64
	encoder := json.NewEncoder(w)
	for _, in := range m.inserts {
		if _, err := io.CopyN(w, lines, in.offset-offset); err != nil {
			return err
		}
		offset = in.offset
		for _, piece := range in.pieces {
			if err := encoder.Encode(piece); err != nil {
				return err
			}
		}
	}
	if _, err := io.Copy(w, lines); err != nil {
		return err
	}
	return w.Flush()
}

func (m *manifest) close() {
	if m.file != nil {
		m.file.Close()
		_ = os.Remove(m.file.Name())
	}
}
