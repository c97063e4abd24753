package daemon

import (
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"runtime"
	"strings"

	golog "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/gologshim"
)

// TuneProcess sets what is global to a process that runs nodes. Call it once,
// before the first starts. It manages memory until ctx ends.
func TuneProcess(ctx context.Context) {
	// Libraries report as errors what is routine among peers, such as one going
	// away. Their own switch brings that back.
	if os.Getenv("GOLOG_LOG_LEVEL") == "" {
		gologshim.SetDefaultHandler(slog.DiscardHandler)
		golog.SetAllLoggers(golog.LevelFatal)
		log.SetOutput(lastWords{os.Stderr})
	}
	loosenTimers()
	go manageMemory(ctx)
}

// lastWords drops what libraries write to the standard log, unless they end the
// process with it. Badger does that for some files that it cannot open.
type lastWords struct{ to io.Writer }

func (w lastWords) Write(line []byte) (int, error) {
	var callers [8]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(2, callers[:])])
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if strings.HasPrefix(frame.Function, "log.Fatal") || strings.HasPrefix(frame.Function, "log.(*Logger).Fatal") {
			fmt.Fprintf(w.to, "avidp2p: cannot go on: %s", line)
			break
		}
	}
	return len(line), nil
}

// NewLogger returns a logger whose format is "json" or else text.
func NewLogger(w io.Writer, format string, level slog.Leveler) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if format == "json" {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}
