package bench

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
)

type gateway struct {
	writer, reader *client.Client
	options        client.PutOptions
}

// Gateway is a target that writes through one gateway, with the options' class
// and encryption, and reads through another or the same.
func Gateway(writer, reader *client.Client, o client.PutOptions) Target {
	return gateway{writer, reader, o}
}

// prepare spares the run its retries if the swarm is down, rather than busy.
func (g gateway) prepare(ctx context.Context, _ string) error {
	status, err := g.writer.Status(ctx)
	// A daemon of the first release does not set Available.
	if err == nil && (status.State == api.Forming || !status.Available && status.Tolerates < 0) {
		return fault.Unavailable.Errorf("too few storage nodes are up to write anything (see `avidp2p swarm ls`)")
	}
	return err
}

func (g gateway) write(ctx context.Context, name string, body io.Reader, size int64) (handle, error) {
	g.options.Name, g.options.Size = name, size
	pin, err := g.writer.Put(ctx, body, g.options)
	return handle{toRead: pin.CID, toRemove: pin.Pin}, markBusy(err)
}

func (g gateway) read(ctx context.Context, h handle) (io.ReadCloser, error) {
	body, err := g.reader.Get(ctx, h.toRead)
	return body, markBusy(err)
}

func (g gateway) remove(ctx context.Context, h handle) error {
	return markBusy(g.writer.Unpin(ctx, h.toRemove))
}

func (g gateway) finish(ctx context.Context, failed []string) error {
	if len(failed) == 0 {
		return nil
	}
	for pin, err := range g.writer.Pins(ctx) {
		if err == nil && slices.Contains(failed, pin.Name) {
			err = g.writer.Unpin(ctx, pin.Pin)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func markBusy(err error) error {
	if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Status == http.StatusServiceUnavailable {
		return busyError{err}
	}
	return err
}
