// Package costs says what an object costs to store, write, read and rebuild. It
// runs the state machines of package avid on real bytes, with no network, and counts
// every message as nodes encode and frame it.
//
// The writer and the reader hold no seat, so every byte counts as moved. What lies
// below a frame (multiplexing, TLS, TCP) and Badger's own files are not counted.
package costs

import (
	"context"
	"fmt"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/units"
)

// Keeps the largest total, some hundred times the size, within an int64.
const maxSize = 10e15

// Bytes is one cost, over all nodes.
type Bytes struct {
	// Elements are the matrix's own bytes: the paper's term in |m|.
	Elements int64 `json:"elements"`
	// Overhead is all else: headers, proofs, signatures, votes and framing.
	Overhead int64 `json:"overhead"`
}

// Total returns the sum.
func (b Bytes) Total() int64 { return b.Elements + b.Overhead }

func (b *Bytes) add(elements, total int) {
	b.Elements += int64(elements)
	b.Overhead += int64(total - elements)
}

func (b *Bytes) addTimes(other Bytes, times int64) {
	b.Elements += times * other.Elements
	b.Overhead += times * other.Overhead
}

// Costs holds the paper's four measures.
type Costs struct {
	Storage   Bytes `json:"storage"`
	Dispersal Bytes `json:"dispersal"`
	Retrieval Bytes `json:"retrieval"`
	// Recovery is for one seat that has lost its disk.
	Recovery Bytes `json:"recovery"`
	// SeatOverhead is the most that one seat stores for one stripe beside elements.
	SeatOverhead int64 `json:"seat_overhead_per_stripe"`
}

// Case is how a run goes.
type Case string

const (
	// Healthy has every seat take its share, and answer at once.
	Healthy Case = "healthy"
	// Worst leaves t seats outside S, and their shares arrive just after they have set
	// out to recover them. No answer comes before the last hedge, and then all come.
	Worst Case = "worst"
)

// Row is one class's costs for one object.
type Row struct {
	Class string `json:"class"`
	Seats int    `json:"seats"`
	// Refusal says why the class has no code here. The fields below are then empty.
	Refusal string `json:"refusal,omitempty"`
	Case    Case   `json:"case,omitempty"`
	// Faults is how many seats may lie or vanish, and Needed how many give the data back.
	Faults  int   `json:"faults,omitempty"`
	Needed  int   `json:"needed,omitempty"`
	Stripes int64 `json:"stripes,omitempty"`
	Costs   `json:"bytes,omitzero"`
}

// Options says what to measure.
type Options struct {
	Size  int64
	Seats []int
	// Gamma is for the regenerating class; 0 is its default.
	Gamma float64
	Cases []Case
}

// Report holds a row for each group size, class and case.
type Report struct {
	Size int64 `json:"size"`
	Rows []Row `json:"rows"`
}

// Measure runs each class. A Gamma that was asked for must work at every size of group.
func Measure(ctx context.Context, o Options) (Report, error) {
	if o.Size < 1 || o.Size > maxSize {
		return Report{}, fault.Malformed.Errorf("the size must lie between 1 byte and %s", units.FormatSize(maxSize))
	}
	report := Report{Size: o.Size}
	var codes []encoding.Code // by row
	for _, n := range o.Seats {
		for _, class := range []encoding.Class{encoding.Standard, encoding.Compact, encoding.Regenerating} {
			code, err := encoding.Choose(class, n, o.Gamma)
			if err != nil && (class != encoding.Regenerating || o.Gamma != 0) {
				return Report{}, err
			} else if err != nil {
				report.Rows, codes = append(report.Rows, Row{Class: class.String(), Seats: n, Refusal: err.Error()}), append(codes, code)
				continue
			}
			for _, c := range o.Cases {
				row := Row{Class: class.String(), Seats: n, Case: c, Faults: encoding.Faults(n), Needed: code.Needed()}
				report.Rows, codes = append(report.Rows, row), append(codes, code)
			}
		}
	}
	for i, code := range codes {
		if row := &report.Rows[i]; row.Refusal == "" {
			if err := row.measure(ctx, code, o.Size); err != nil {
				return Report{}, fmt.Errorf("class %s on %d seats: %w", row.Class, row.Seats, err)
			}
		}
	}
	return report, nil
}

// measure runs one stripe of each length, since those of equal length cost the same.
func (r *Row) measure(ctx context.Context, code encoding.Code, size int64) error {
	for length, count := range object.StripeLengths(size, code.StripeSize()) {
		if err := ctx.Err(); err != nil {
			return err
		}
		one, err := runStripe(code, length, r.Case)
		if err != nil {
			return err
		}
		r.Stripes += count
		r.Storage.addTimes(one.Storage, count)
		r.Dispersal.addTimes(one.Dispersal, count)
		r.Retrieval.addTimes(one.Retrieval, count)
		r.Recovery.addTimes(one.Recovery, count)
		r.SeatOverhead = max(r.SeatOverhead, one.SeatOverhead)
	}
	return nil
}
