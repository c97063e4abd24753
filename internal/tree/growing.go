package tree

import (
	"errors"
	"hash/maphash"
	"io"
	"time"
)

// ErrGrown marks the report of a file that was only added to while it was read. Nothing is wrong
// with what is stored of it.
var ErrGrown = errors.New("grew while it was read")

// growingFile is a WatchedFile that puts up with appends, as to a log. It then ends at the size
// that the file had when it was opened, once a second reading has found those bytes unchanged.
type growingFile struct {
	*WatchedFile
	read maphash.Hash
	pos  int64
	// changed is set from the first sign of a change on, and grown if that was only an append.
	changed, grown bool
}

func (g *growingFile) Read(p []byte) (n int, err error) {
	if g.grown {
		return 0, io.EOF
	}
	if !g.changed {
		n, err = g.WatchedFile.Read(p)
		g.changed = errors.Is(err, ErrChanged)
	}
	if rest := g.opened.Size() - g.pos; g.changed && rest <= 0 {
		return 0, g.confirm()
	} else if g.changed {
		if n, err = g.file.ReadAt(p[:min(int64(len(p)), rest)], g.pos); errors.Is(err, io.EOF) {
			return 0, ErrChanged
		}
	}
	g.read.Write(p[:n])
	g.pos += int64(n)
	return n, err
}

func (g *growingFile) confirm() error {
	if !g.isLonger() {
		time.Sleep(clockTick) // a write moves the times before the size
	}
	if g.pos != g.opened.Size() || !g.isLonger() {
		return ErrChanged
	}
	var again maphash.Hash
	again.SetSeed(g.read.Seed())
	n, err := io.Copy(&again, io.NewSectionReader(g.file, 0, g.pos))
	if err != nil {
		return err
	}
	if g.grown = n == g.pos && again.Sum64() == g.read.Sum64(); !g.grown {
		return ErrChanged
	}
	return io.EOF
}

func (g *growingFile) isLonger() bool {
	now, err := g.file.Stat()
	return err == nil && now.Size() > g.opened.Size()
}
