package avid

import (
	"slices"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Recovery is the Fetcher that gets a seat the lines it lacks, whether it missed
// the dispersal, lost its disk or found damage. Store what an attempt yields even
// if it is only the row: other late seats need that for their columns.
//
// It takes the cheapest way that is open, and falls back to the next:
//
//  1. a copy of the share, if another node holds the same seat;
//  2. l elements of each line, from other seats' lines and kept spreads;
//  3. where rows regenerate, a part of k other rows;
//  4. where there are no columns, l whole rows.
type Recovery struct {
	search
	seat    int
	holding Holding
	lines   []*kzgfree.Line

	// A way that does not apply is nil.
	copied, row, column, section, helpers, rows *want

	elements map[kzgfree.Axis][]kzgfree.Element
	help     []kzgfree.Help
	runs     []kzgfree.Run
}

// NewRecovery takes all the group's seats, in the order to ask them. A seat must
// answer its own asks too, from its disk. For a learner they go to the node that
// holds the seat.
func NewRecovery(holding Holding, seat int, learner bool, order []int) *Recovery {
	h := holding.Header
	l := h.Needed()
	r := &Recovery{search: newSearch(h), seat: seat, holding: holding, elements: map[kzgfree.Axis][]kzgfree.Element{}}
	others := slices.DeleteFunc(slices.Clone(order), func(i int) bool { return i == seat })
	if learner {
		r.copied = r.track(newWant(1, []int{seat}, Ask{Part: SharePart}))
	}
	if !holding.Row {
		r.row = r.track(newWant(l, order, Ask{Part: RowInfo, For: seat}).add(order, Ask{Part: RightInfo, For: seat}))
	}
	switch {
	case !h.HasColumns():
		r.rows = r.track(newWant(l, others, Ask{Part: RunPart, To: l}))
	case holding.Column:
	case holding.Row:
		r.column = r.track(newWant(l, order, Ask{Part: ColumnInfo, For: seat}))
	default: // its own row will supply one element
		r.column = r.track(newWant(l-1, others, Ask{Part: ColumnInfo, For: seat}))
	}
	if h.Regenerates() {
		mustHelp := func(i int) bool { return h.MustHelp(i, seat) }
		rest := slices.DeleteFunc(slices.Clone(others), mustHelp)
		section := slices.DeleteFunc(others, func(i int) bool { return !mustHelp(i) })
		ask := Ask{Part: HelpPart, For: seat}
		r.section = r.track(newWant(len(section), section, ask))
		r.helpers = r.track(newWant(ThresholdsOf(h.Seats()).Quorum-len(section), rest, ask))
	}
	return r
}

// Next implements Fetcher.
func (r *Recovery) Next() []Ask {
	if r.complete() {
		return nil
	}
	asks := r.proof.next(r.slow)
	for _, w := range r.way() {
		if w != nil {
			asks = append(asks, w.next(r.slow)...)
		}
	}
	return asks
}

// way returns the wants to pursue now. A late answer can reopen an earlier way.
func (r *Recovery) way() []*want {
	open := func(w *want) bool { return w != nil && !w.starved() }
	switch {
	case open(r.copied):
		return []*want{r.copied}
	case r.header.HasColumns() || open(r.row) || r.rowIsOnlySlow():
		return []*want{r.row, r.column}
	case !open(r.section) || !open(r.helpers) || r.section.met() && r.helpers.met():
		return []*want{r.rows}
	case !r.section.met(): // without all of these, the others' bytes would be wasted
		return []*want{r.section}
	}
	return []*want{r.helpers}
}

// rowIsOnlySlow reports whether the row's elements may yet come, from seats so many
// that the dearer ways would have to wait for them too.
func (r *Recovery) rowIsOnlySlow() bool {
	var waitedFor Seats
	for i, ask := range r.row.asks {
		if r.row.state[i] == slow && ask.Seat != r.seat {
			waitedFor.Add(ask.Seat)
		}
	}
	return r.row.count(idle, pending, slow, got) >= r.row.need && len(r.rows.asks)-waitedFor.Len() < r.rows.need
}

// UponAnswer implements Fetcher.
func (r *Recovery) UponAnswer(ask Ask, answer Answer, data []byte) error {
	lie := r.settle(ask, answer, data, func(w *want) error {
		if w.met() || r.complete() {
			return nil
		}
		switch w {
		case r.copied:
			return r.uponShare(data)
		case r.row, r.column:
			return r.uponElement(ask, data)
		case r.rows:
			return r.uponRow(ask, data)
		}
		return r.uponHelp(ask, data)
	})
	if answer == Lacks && ask.Part == RowInfo && !r.header.HasColumns() {
		r.row.skip(Ask{Seat: ask.Seat, Part: RightInfo, For: r.seat}) // a spread brings both or neither
	}
	return lie
}

func (r *Recovery) uponShare(data []byte) error {
	lines, err := r.header.VerifyShare(r.seat, data)
	for _, line := range lines {
		r.uponLine(line, nil)
	}
	return err
}

func (r *Recovery) uponElement(ask Ask, data []byte) error {
	element, err := ask.VerifyElement(r.header, data)
	if err != nil {
		return err
	}
	axis := kzgfree.Row
	if ask.Part == ColumnInfo {
		axis = kzgfree.Column
	}
	if r.elements[axis] = append(r.elements[axis], element); len(r.elements[axis]) != r.header.Needed() {
		return nil
	}
	line, fraud, err := r.header.RebuildLine(axis, r.seat, r.elements[axis])
	r.uponLine(line, fraud)
	if err == nil && line != nil && axis == kzgfree.Row && r.column != nil {
		return r.uponOwnRow(line)
	}
	return err
}

func (r *Recovery) uponOwnRow(row *kzgfree.Line) error {
	stored, err := r.header.OpenLine(kzgfree.Row, r.seat, row.Data(), row.Digest())
	if err != nil {
		return err
	}
	element, err := stored.AppendElement(nil, r.seat)
	if err != nil {
		return err
	}
	return r.uponElement(Ask{Seat: r.seat, Part: ColumnInfo, For: r.seat}, element)
}

func (r *Recovery) uponHelp(ask Ask, data []byte) error {
	help, err := r.header.VerifyHelp(ask.Seat, r.seat, data)
	if err != nil {
		return err
	}
	if r.help = append(r.help, help); len(r.help) == r.section.need+r.helpers.need {
		r.uponLine(r.header.RepairRow(r.seat, r.help), nil)
	}
	return nil
}

func (r *Recovery) uponRow(ask Ask, data []byte) error {
	run, err := r.header.VerifyRun(ask.Seat, ask.From, ask.To, data)
	if err != nil {
		return err
	}
	if r.runs = append(r.runs, run); len(r.runs) < r.header.Needed() {
		return nil
	}
	line, fraud, err := r.header.RebuildRow(r.seat, r.runs)
	r.uponLine(line, fraud)
	return err
}

func (r *Recovery) uponLine(line *kzgfree.Line, fraud *kzgfree.Fraud) {
	switch {
	case fraud != nil:
		r.fraud = fraud
	case line == nil:
	case line.Axis() == kzgfree.Row && !r.holding.Row:
		r.lines, r.holding.Row = append(r.lines, line), true
	case line.Axis() == kzgfree.Column && !r.holding.Column:
		r.lines, r.holding.Column = append(r.lines, line), true
	}
}

func (r *Recovery) complete() bool { return r.fraud != nil || r.holding.Whole() }

// Finished implements Fetcher.
func (r *Recovery) Finished() bool { return r.complete() || !r.waiting() }

// Result returns the lines gained, which may share the answers' memory, or a
// proof that the stripe is invalid.
func (r *Recovery) Result() ([]*kzgfree.Line, *kzgfree.Fraud) {
	if r.fraud != nil {
		return nil, r.fraud
	}
	return r.lines, nil
}
