package tree

import (
	"archive/tar"
	"bufio"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"slices"
	"strconv"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// bufferBytes spares small files a system call each.
const bufferBytes = 128 << 10

// A notice is a link to nowhere, with two PAX records. In tar the last entry of a
// name counts, so a reader that does not know them still drops a void file.
const (
	missingRecord = "AVIDP2P.missing"
	kindRecord    = "AVIDP2P.kind"
	missingTarget = "avidp2p: this file is missing"
)

// A segment of a file has the first of these records unless it starts the file, and the
// second unless it ends it.
const (
	offsetRecord = "AVIDP2P.offset"
	moreRecord   = "AVIDP2P.more"
)

// Reader reads a tar stream in any common dialect. Errors of the stream's source
// come out unchanged, and all others are Malformed.
type Reader struct {
	source *source
	tar    *tar.Reader
}

// source notes why reading stopped. Package tar takes a stream that ends between
// two entries for a whole one.
type source struct {
	buffered *bufio.Reader
	err      error
}

func (s *source) Read(p []byte) (int, error) {
	n, err := s.buffered.Read(p)
	if n > 0 && err == io.EOF {
		return n, nil
	}
	s.err = cmp.Or(s.err, err)
	return n, err
}

// NewReader returns a Reader of r, which must hold nothing but the archive.
func NewReader(r io.Reader) *Reader {
	s := &source{buffered: bufio.NewReaderSize(r, bufferBytes)}
	return &Reader{s, tar.NewReader(s)}
}

// Next returns the next entry. It returns io.EOF only once the archive's end
// marker and the end of its source have both come.
func (r *Reader) Next() (Entry, error) {
	for {
		h, err := r.tar.Next()
		switch {
		case err == io.EOF && r.source.err == nil:
			return Entry{}, r.drain()
		case err != nil && !errors.Is(err, tar.ErrInsecurePath):
			return Entry{}, r.explain(err)
		case h.Typeflag != tar.TypeXGlobalHeader:
			return entryOf(h)
		}
	}
}

// drain reads the padding after the end marker. Anything else there is a second
// archive, which would be lost without a word.
func (r *Reader) drain() error {
	for rest := make([]byte, 16<<10); ; {
		n, err := r.source.Read(rest)
		if slices.ContainsFunc(rest[:n], func(b byte) bool { return b != 0 }) {
			return fault.Malformed.Errorf("the tar stream goes on after its end; send one archive at a time")
		}
		if err != nil {
			return err
		}
	}
}

// Read reads the current file.
func (r *Reader) Read(p []byte) (int, error) {
	n, err := r.tar.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // a wrapped EOF is a source that broke
		err = r.explain(err)
	}
	return n, err
}

func (r *Reader) explain(err error) error {
	switch r.source.err {
	case nil:
		return fault.Malformed.Errorf("this is not a valid tar stream (%w); if it is compressed, decompress it first", err)
	case io.EOF: //nolint:errorlint // a wrapped EOF is a source that broke
		return fault.Malformed.Errorf("the tar stream is cut short, or is no tar stream; send all of it, uncompressed")
	}
	return r.source.err
}

func entryOf(h *tar.Header) (Entry, error) {
	path, err := Clean(h.Name)
	if err != nil {
		return Entry{}, err
	}
	if why := h.PAXRecords[missingRecord]; why != "" && h.Typeflag == tar.TypeSymlink {
		return Entry{Path: path, Missing: fault.Named(h.PAXRecords[kindRecord]).Errorf("%s", fault.Printable(why))}, nil
	}
	e := Entry{Path: path, Mode: FileMode(uint32(h.Mode)), ModTime: h.ModTime}
	ok := path != ""
	switch h.Typeflag {
	case tar.TypeDir:
		e.Mode, ok = e.Mode|fs.ModeDir, true
	case tar.TypeReg, tar.TypeCont, tar.TypeGNUSparse:
		e.Size, e.More = h.Size, h.PAXRecords[moreRecord] != ""
		if text := h.PAXRecords[offsetRecord]; text != "" {
			e.Offset, err = strconv.ParseInt(text, 10, 64)
			ok = ok && err == nil && e.Offset > 0
		}
	case tar.TypeSymlink:
		e.Mode, e.Target, ok = e.Mode|fs.ModeSymlink, h.Linkname, ok && ValidTarget(h.Linkname)
	case tar.TypeLink:
		e.SameAs, _ = Clean(h.Linkname)
		ok = ok && e.SameAs != ""
	default:
		return Entry{}, fault.Malformed.Errorf("%.200q is not a file, a folder or a link; leave it out of the tar stream", h.Name)
	}
	if !ok {
		return Entry{}, fault.Malformed.Errorf("the tar stream's entry %.200q has an impossible name or target", h.Name)
	}
	return e, nil
}

// Writer writes a PAX tar stream. Until it is closed, no Reader takes the stream
// for a whole one. It holds back the first 128 KiB, so that an early failure
// leaves nothing written.
type Writer struct {
	buffered *bufio.Writer
	tar      *tar.Writer
	// owed counts the bytes that the current file still lacks.
	owed int64
	sink *sink
}

// sink notes whether anything has left a Writer.
type sink struct {
	to   io.Writer
	used bool
}

func (s *sink) Write(p []byte) (int, error) {
	s.used = true
	return s.to.Write(p)
}

// NewWriter returns a Writer to w.
func NewWriter(w io.Writer) *Writer {
	s := &sink{to: w}
	buffered := bufio.NewWriterSize(s, bufferBytes)
	return &Writer{buffered: buffered, tar: tar.NewWriter(buffered), sink: s}
}

// Add starts an entry that is neither a hard link nor a notice. A file's bytes must follow.
func (w *Writer) Add(e Entry) error {
	h := &tar.Header{Format: tar.FormatPAX, Name: e.Path, Mode: int64(UnixMode(e.Mode)), ModTime: e.ModTime}
	switch {
	case e.Mode.IsDir():
		h.Typeflag, h.Name = tar.TypeDir, cmp.Or(e.Path, ".")+"/"
	case e.Mode&fs.ModeSymlink != 0:
		h.Typeflag, h.Linkname = tar.TypeSymlink, e.Target
	default:
		h.Typeflag, h.Size = tar.TypeReg, e.Size
		h.PAXRecords = map[string]string{}
		if e.Offset > 0 {
			h.PAXRecords[offsetRecord] = strconv.FormatInt(e.Offset, 10)
		}
		if e.More {
			h.PAXRecords[moreRecord] = "1"
		}
	}
	w.owed = h.Size
	return w.tar.WriteHeader(h)
}

func (w *Writer) Write(p []byte) (int, error) {
	n, err := w.tar.Write(p)
	w.owed -= int64(n)
	return n, err
}

// AddMissing writes a notice. A file that is under way has announced its length,
// and so is first filled up with zeros.
func (w *Writer) AddMissing(path string, why error) error {
	for w.owed > 0 {
		if _, err := w.Write(zeros[:min(w.owed, int64(len(zeros)))]); err != nil {
			return err
		}
	}
	return w.tar.WriteHeader(&tar.Header{
		Format: tar.FormatPAX, Typeflag: tar.TypeSymlink, Name: cmp.Or(path, "."), Linkname: missingTarget, Mode: 0o777,
		PAXRecords: map[string]string{missingRecord: fault.Printable(why.Error()), kindRecord: fault.KindOf(why).String()},
	})
}

// Abort ends a stream that has begun in the middle of a file, if need be of an
// extra one. GNU tar takes a stream that ends between two entries for a whole one.
func (w *Writer) Abort() {
	if w.sink.used && (w.owed > 0 || w.Add(Entry{Path: "avidp2p.incomplete", Mode: 0o600, Size: 1}) == nil) {
		_ = w.buffered.Flush() // the caller has an error already
	}
}

// Close ends the stream. Call it only if all went well.
func (w *Writer) Close() error {
	if err := w.tar.Close(); err != nil {
		return err
	}
	return w.buffered.Flush()
}
