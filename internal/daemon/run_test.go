package daemon

import (
	"bytes"
	"context"
	"log"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"testing"
	"testing/synctest"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func TestFailedPartEndsTheDaemon(t *testing.T) {
	full := fault.NoSpace.Errorf("the disk is full")
	for name, c := range map[string]struct {
		result error
		hangs  bool
		want   string
	}{
		"with an error":     {full, false, "the part cannot go on: the disk is full"},
		"without one":       {nil, false, "the part ended by itself"},
		"and closing hangs": {full, true, "the disk is full; it did not stop in order"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var logged bytes.Buffer
				serving, stop := context.WithCancel(t.Context())
				d := &Daemon{log: NewLogger(&logged, "text", slog.LevelError), stop: stop}
				d.servers, d.serving = errgroup.WithContext(serving)
				if c.hangs {
					d.closers = append(d.closers, func() error { <-t.Context().Done(); return nil })
				}
				d.depend("the part", func() error { return c.result })
				err := restartable(d.closeWhenDone(t.Context()))
				if err == nil || !strings.Contains(err.Error(), c.want) || fault.KindOf(err).ExitCode() != 1 {
					t.Errorf("got %v, of kind %v", err, fault.KindOf(err))
				}
				if !strings.Contains(logged.String(), "the part") {
					t.Errorf("the log has %q", &logged)
				}
			})
		})
	}
}

func TestLibraryThatEndsTheProcessIsHeard(t *testing.T) {
	if os.Getenv("AS_LIBRARY") != "" {
		TuneProcess(t.Context())
		log.Print("routine")
		log.Fatalf("the %s", "reason")
	}
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), "AS_LIBRARY=1", "GOLOG_LOG_LEVEL=")
	output, _ := child.CombinedOutput()
	if child.ProcessState.ExitCode() != 1 || !bytes.Contains(output, []byte("the reason")) || bytes.Contains(output, []byte("routine")) {
		t.Errorf("%v: %q", child.ProcessState, output)
	}
}
