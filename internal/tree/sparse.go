package tree

import (
	"bytes"
	"os"
)

// holeBytes is the block size of most file systems, and so their smallest hole.
const holeBytes = 4 << 10

var zeros [64 << 10]byte

// SparseWriter fills an empty regular file, and leaves holes in the place of zeros.
type SparseWriter struct {
	file *os.File
	// size counts all bytes so far. Those from written on are a hole.
	size, written int64
}

// NewSparseWriter returns a SparseWriter. The file is whole only after Finish.
func NewSparseWriter(file *os.File) *SparseWriter { return &SparseWriter{file: file} }

func (w *SparseWriter) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		w.size, rest = w.skip(rest, true)
		start, data := w.size, rest
		w.size, rest = w.skip(rest, false)
		if data = data[:len(data)-len(rest)]; len(data) == 0 {
			break
		}
		if n, err := w.file.WriteAt(data, start); err != nil {
			return len(p) - len(rest) - len(data) + n, err
		}
		w.written = w.size
	}
	return len(p), nil
}

// skip passes the blocks at the start of p that are all zeros, or those that are
// not. It returns the offset in the file at which they end, and the rest of p.
func (w *SparseWriter) skip(p []byte, zero bool) (offset int64, rest []byte) {
	for offset = w.size; len(p) > 0; {
		n := min(len(p), int(holeBytes-offset%holeBytes))
		if bytes.Equal(p[:n], zeros[:n]) != zero {
			break
		}
		offset, p = offset+int64(n), p[n:]
	}
	return offset, p
}

// Finish gives the file its length, in case that it ends with a hole.
func (w *SparseWriter) Finish() error {
	if w.written == w.size {
		return nil
	}
	return w.file.Truncate(w.size)
}
