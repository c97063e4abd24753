package main

import (
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// Often enough to look alive, seldom enough to cost nothing.
const redrawInterval = 100 * time.Millisecond

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// withProgress shows how much of r has been read, until done is called. A size
// of 0 is unknown. Off a terminal it returns r itself.
func withProgress(r io.Reader, verb string, size int64) (watched io.Reader, done func()) {
	if file, ok := r.(*os.File); !isTerminal(os.Stderr) || ok && isTerminal(file) {
		return r, func() {}
	}
	if size <= 0 {
		size = -1
	}
	bar := progressbar.NewOptions64(size,
		progressbar.OptionSetWriter(os.Stderr),
		progressbar.OptionSetDescription(verb),
		progressbar.OptionShowBytes(true),
		progressbar.OptionUseIECUnits(true),
		progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(20),
		progressbar.OptionThrottle(redrawInterval),
		progressbar.OptionClearOnFinish(),
		progressbar.OptionSetRenderBlankState(true), // or the clock starts after the first bytes
	)
	return io.TeeReader(r, advance{bar}), func() { _, _ = bar.Clear(), bar.Exit() }
}

// advance keeps a failure to draw from failing the transfer.
type advance struct{ bar *progressbar.ProgressBar }

func (a advance) Write(p []byte) (int, error) {
	_ = a.bar.Add(len(p))
	return len(p), nil
}
