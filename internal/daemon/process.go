package daemon

import (
	"context"
	"io"
	"log"
	"log/slog"
	"os"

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
		log.SetOutput(io.Discard)
	}
	loosenTimers()
	go manageMemory(ctx)
}

// NewLogger returns a logger whose format is "json" or else text.
func NewLogger(w io.Writer, format string, level slog.Leveler) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if format == "json" {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}
