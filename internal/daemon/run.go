package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// failedCloseTimeout is how long a daemon that has failed tries to stop in order.
// A dead disk can block that for ever, and then nothing would restart it.
const failedCloseTimeout = 30 * time.Second

// Run runs a daemon as the whole process, until ctx ends or it cannot go on.
//
// The kind of its error becomes the exit code, which tells a service manager
// whether to try again. Codes 2 and 6 mean that a person must act first.
func Run(ctx context.Context, home config.Home, o Options) error {
	superviseProcess()
	TuneProcess(ctx)
	d, err := Start(ctx, home, o)
	if fault.NoSpace.Is(err) {
		return restartable(err)
	} else if err != nil {
		return err
	}
	return restartable(d.closeWhenDone(ctx))
}

// restartable drops the kind of an error that may pass by itself.
func restartable(err error) error {
	if err == nil {
		return nil
	}
	return fault.Other.Errorf("%w", err)
}

func (d *Daemon) closeWhenDone(ctx context.Context) error {
	select {
	case <-ctx.Done():
		// The handler is called directly, so that no log_level hides why a daemon ended.
		record := slog.NewRecord(time.Now(), slog.LevelInfo, "stopping", 0)
		record.Add("reason", context.Cause(ctx))
		_ = d.log.Handler().Handle(ctx, record) // there is nowhere else to say it
		return d.Close()
	case <-d.serving.Done():
	}
	closed := make(chan error, 1)
	go func() { closed <- d.Close() }()
	select {
	case err := <-closed:
		return err
	case <-time.After(failedCloseTimeout):
		return fmt.Errorf("%w; it did not stop in order within %v", context.Cause(d.serving), failedCloseTimeout)
	}
}

// depend runs a part that the daemon cannot do without. If the part ends before
// it is told to, the daemon stops and says why.
func (d *Daemon) depend(part string, run func() error) {
	d.servers.Go(func() error {
		err := run()
		switch {
		case err != nil:
			err = fmt.Errorf("%s cannot go on: %w", part, err)
		case d.serving.Err() == nil:
			err = fmt.Errorf("%s ended by itself", part)
		default:
			return nil
		}
		d.log.Error("stopping", "reason", err)
		return err
	})
}
