package tree

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func TestHaveVector(t *testing.T) {
	var h Holdings
	h.AddWhole("")
	h.set("hi", SegmentBytes)
	const want = "85052e9aab1b67b6622d94a08441b09f" + "0000000000100000" + "af1349b9f5f9a1a6a0404dea36dcc949" + "7fffffffffffffff"
	list := must(ParseHave(h.List()))
	if size, listed := list.Of("hi"); hex.EncodeToString(list) != want || size != SegmentBytes || !listed {
		t.Errorf("%x has %d bytes", list, size)
	}
	if _, listed := list.Of("other"); listed {
		t.Error("it lists what was not added")
	}
	for _, wrong := range [][]byte{list[1:], append(list[haveRecordBytes:], list[:haveRecordBytes]...), bytes.Repeat([]byte{0xff}, haveRecordBytes)} {
		_, err := ParseHave(wrong)
		wantKind(t, err, fault.Malformed)
	}
}

func FuzzHave(f *testing.F) {
	f.Add(make([]byte, haveRecordBytes), "path")
	f.Fuzz(func(t *testing.T, raw []byte, path string) {
		if list, err := ParseHave(raw); err == nil {
			if size, _ := list.Of(path); size < 0 {
				t.Errorf("%d bytes", size)
			}
		}
	})
}

func streamOf(write func(*Writer) error) *bytes.Buffer {
	var stream bytes.Buffer
	w := NewWriter(&stream)
	must(0, errors.Join(write(w), w.Close()))
	return &stream
}

func addSegment(w *Writer, e Entry, data []byte) error {
	must(0, w.Add(e))
	_, err := w.Write(data)
	return err
}

func TestZerosThatANoticeVoidsAreNeverKept(t *testing.T) {
	dir, data := t.TempDir()+"/copy", bytes.Repeat([]byte("data"), SegmentBytes/2)
	last := Entry{Path: "file", Mode: 0o400, Offset: SegmentBytes, Size: SegmentBytes}
	failing := streamOf(func(w *Writer) error {
		return errors.Join(addSegment(w, Entry{Path: "file", Size: SegmentBytes, More: true}, data[:SegmentBytes]),
			addSegment(w, last, data[:4]), w.AddMissing("file", fault.Unavailable.Errorf("lost")))
	}).Bytes()
	// The restore is killed with all the zeros written, before the notice or after it.
	for _, length := range []int{bytes.LastIndex(failing, []byte("PaxHeaders")) / 512 * 512, len(failing)} {
		r := must(OpenRestore(t.Context(), dir, true, []byte("key")))
		_ = r.Unpack(t.Context(), bytes.NewReader(failing[:length]), nil, nil)
		r.Close()
		r = must(OpenRestore(t.Context(), dir, true, []byte("key")))
		if size, _ := r.Have().Of("file"); size != SegmentBytes {
			t.Fatalf("it has %d bytes", size)
		}
		check(t, r.Unpack(t.Context(), streamOf(func(w *Writer) error { return addSegment(w, last, data[SegmentBytes:]) }), nil, nil))
		check(t, r.Finish())
		r.Close()
		wantFile(t, dir+"/file", string(data))
	}
}

func TestAFileThatNoLaterStreamBringsIsNotPublished(t *testing.T) {
	for _, first := range []Entry{{Path: "file", Size: SegmentBytes}, {Path: "file", Size: SegmentBytes, More: true}} {
		base := t.TempDir()
		r := must(OpenRestore(t.Context(), base+"/copy", false, []byte("key")))
		stream := streamOf(func(w *Writer) error { return addSegment(w, first, bytes.Repeat([]byte{1}, SegmentBytes)) })
		if !first.More {
			stream.Truncate(SegmentBytes / 2)
		}
		_ = r.Unpack(t.Context(), stream, nil, nil)
		check(t, r.Unpack(t.Context(), streamOf(func(w *Writer) error { return w.AddMissing("", fault.Invalid.Errorf("no listing")) }), nil, nil))
		if _, ok := errors.AsType[*IncompleteError](r.Finish()); !ok || len(must(os.ReadDir(base+"/copy.incomplete"))) > 0 {
			t.Errorf("after %+v: %v", first, snapshot(t, base))
		}
		r.Close()
	}
}

func TestTwoDownloadsToOnePlaceKeepApart(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	first, second := must(OpenPartialFile(t.Context(), path, true, 0, []byte("1"))), must(OpenPartialFile(t.Context(), path, true, 0, []byte("2")))
	check(t, errors.Join(first.Fill(bytes.NewReader([]byte("the first"))), second.Fill(bytes.NewReader([]byte("second")))))
	check(t, errors.Join(first.Finish(time.Time{}), second.Finish(time.Time{})))
	if kept := first.Close() + second.Close(); kept != "" || len(must(os.ReadDir(filepath.Dir(path)))) != 1 {
		t.Errorf("%q is kept", kept)
	}
	wantFile(t, path, "second")
}
