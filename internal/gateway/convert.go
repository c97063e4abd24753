package gateway

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// convert answers with a line for each event, since the work may take days.
func (g *Gateway) convert(w *reply, r *http.Request) error {
	request, err := readJSON[api.ConvertRequest](r)
	if err != nil {
		return err
	}
	// Only once the body has ended does net/http notice that the client has gone.
	if _, err := io.Copy(io.Discard, io.LimitReader(r.Body, maxJSONBytes)); err != nil {
		return err
	}
	o := object.ConvertOptions{All: request.All, Gamma: request.Gamma, Keep: request.Keep}
	if request.Class != "" {
		if o.Class, err = encoding.ParseClass(request.Class); err != nil {
			return err
		}
	}
	for _, ref := range request.Refs {
		if ref, err = g.pinOrRoot(r.Context(), ref); err != nil {
			return err
		}
		o.Refs = append(o.Refs, ref)
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	events := &convertEvents{to: w, broken: cancel}
	shares := map[kzgfree.CID]int{}
	o.Progress = events.advance
	o.Moved = func(from, to kzgfree.CID) error {
		moved, err := g.Auth.MoveShares(from.String(), to.String(), time.Now())
		shares[from] += moved
		return err
	}
	o.Report = func(c object.Conversion) {
		result := describeConversion(c)
		result.Shares, shares[c.Old.Root] = shares[c.Old.Root], 0
		events.send(api.ConvertEvent{Conversion: &result})
	}
	var ticking sync.WaitGroup
	ticking.Go(func() { events.keepAlive(ctx) })
	err = g.Objects.Convert(ctx, o)
	cancel()
	if ticking.Wait(); err != nil && !w.started {
		return err
	}
	events.send(api.ConvertEvent{End: err == nil, Problem: problemOf(err)})
	return nil
}

// pinOrRoot turns a name into the id of its version's latest pin.
func (g *Gateway) pinOrRoot(ctx context.Context, text string) (string, error) {
	_, notID := avid.ParsePinID(text)
	if _, notCID := kzgfree.ParseCID(text); notID == nil || notCID == nil {
		return text, nil
	}
	pin, err := g.finder(ctx).ToConvert(text)
	return pin.Pin, err
}

func describeConversion(c object.Conversion) api.Conversion {
	result := api.Conversion{State: c.State, Ref: c.Ref, Seats: c.Seats, Problem: problemOf(c.Err)}
	if c.Ref == "" {
		result.Old = object.DescribePin(c.Old)
	}
	if c.Seats != 0 {
		result.New = object.DescribePin(c.New)
	}
	return result
}

// problemOf returns nil for no error.
func problemOf(err error) *api.Problem {
	if err == nil {
		return nil
	}
	kind := fault.KindOf(err)
	return &api.Problem{Title: http.StatusText(kind.HTTPStatus()), Status: kind.HTTPStatus(), Kind: kind.String(), Detail: fault.Printable(err.Error())}
}

// convertEvents writes a reply's lines. Progress waits for the next tick, so that a slow client
// holds up no stripe.
type convertEvents struct {
	broken func()

	mu     sync.Mutex
	latest api.ConvertProgress

	writing sync.Mutex
	to      *reply
}

func (e *convertEvents) advance(p api.ConvertProgress) {
	e.mu.Lock()
	begun := p.Number != e.latest.Number
	if begun || p.Bytes > e.latest.Bytes || p.Readers != e.latest.Readers {
		e.latest = p
	}
	e.mu.Unlock()
	if begun {
		e.send(api.ConvertEvent{Progress: &p})
	}
}

// keepAlive also repeats itself now and then, or a proxy would take the reply for dead.
func (e *convertEvents) keepAlive(ctx context.Context) {
	ticker := time.NewTicker(progressInterval)
	defer ticker.Stop()
	var sent api.ConvertProgress
	var sentAt time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		e.writing.Lock() // first, so that no pin's progress follows the next one's
		e.mu.Lock()
		latest := e.latest
		e.mu.Unlock()
		if latest.Number != 0 && (latest != sent || time.Since(sentAt) > maxSilence) {
			sent, sentAt = latest, time.Now()
			e.write(api.ConvertEvent{Progress: &latest})
		}
		e.writing.Unlock()
	}
}

func (e *convertEvents) send(event api.ConvertEvent) {
	e.writing.Lock()
	defer e.writing.Unlock()
	e.write(event)
}

func (e *convertEvents) write(event api.ConvertEvent) {
	if !e.to.started {
		e.to.Header().Set("Content-Type", "application/jsonl")
		e.to.Header().Set("X-Accel-Buffering", "no") // or nginx holds the lines back
	}
	if json.NewEncoder(e.to).Encode(event) != nil {
		e.broken()
	}
	e.to.flush()
}
