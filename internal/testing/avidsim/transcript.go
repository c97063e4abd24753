package avidsim

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/avid"
)

func list(seats avid.Seats) []int { return slices.Collect(seats.Each()) }

func name(party int) string {
	if party >= 0 {
		return fmt.Sprint("seat ", party)
	}
	return []string{"writer", "reader", "learner"}[-1-party]
}

func voteNames(votes avid.Votes) string {
	var names []string
	for bit, name := range []string{"info_sent", "ready", "done", "invalid"} {
		if votes.Has(1 << bit) {
			names = append(names, name)
		}
	}
	return strings.Join(names, ", ")
}

func (w *world) sayAnswer(party int, ask avid.Ask, kind avid.Answer) {
	if w.transcript == nil {
		return
	}
	part := map[avid.Part]string{
		avid.HeaderPart: "the header",
		avid.RunPart:    fmt.Sprintf("M[%d][%d..%d]", ask.Seat, ask.From, ask.To-1),
		avid.RowInfo:    fmt.Sprintf("M[%d][%d]", ask.For, ask.Seat),
		avid.RightInfo:  fmt.Sprintf("M[%d][%d], of the right half", ask.For, len(w.peers)+ask.Seat),
		avid.ColumnInfo: fmt.Sprintf("M[%d][%d]", ask.Seat, ask.For),
		avid.HelpPart:   "Clay help",
		avid.SharePart:  "its share",
		avid.FraudPart:  "a fraud proof",
	}[ask.Part]
	reply := []string{"no answer", "sent", "lacks it", "no such stripe", "the stripe is invalid"}[kind]
	w.say(party, "asked seat %d for %s: %s", ask.Seat, part, reply)
}

func (w *world) sayRead(part avid.Range, err error) {
	if err != nil {
		w.say(aReader, "fails: %v", err)
	} else {
		w.say(aReader, "has %d bytes from offset %d", part.Length, part.Offset)
	}
}

// String describes the scenario, a line for each thing that is out of the ordinary.
func (s scenario) String() string {
	var b strings.Builder
	line := func(applies bool, format string, args ...any) {
		if applies {
			fmt.Fprintf(&b, format+"\n", args...)
		}
	}
	line(true, "class %v, n=%d, l=%d, %d bytes", s.Code.Class(), s.Code.Seats(), s.Code.Needed(), s.Length)
	line(s.writerPlan.Hostile, "the writer is hostile, and stops after %d messages", s.writerPlan.Messages)
	line(s.writerPlan.Flaw != "", "its stripe has the flaw %q at seat %d", s.writerPlan.Flaw, s.writerPlan.Victim)
	line(s.writerPlan.NoShare.Len() > 0, "it sends no share to seats %v", list(s.writerPlan.NoShare))
	line(s.writerPlan.NoSpread.Len() > 0, "it sends no spread to seats %v", list(s.writerPlan.NoSpread))
	line(s.writerPlan.Garble > 0, "it garbles %d%% of its messages", s.writerPlan.Garble)
	for _, seat := range slices.Sorted(maps.Keys(s.Hostile)) {
		m := s.Hostile[seat]
		line(true, "seat %d is %s", seat, []string{"silent", "forgetful", "denying", "slandering", "lying", "erratic"}[m.conduct])
		line(m.Snubs.Len() > 0, "  and hides its votes from seats %v", list(m.Snubs))
		line(m.QuitsAt > 0, "  and falls silent at tick %d", m.QuitsAt)
	}
	line(s.NoGossip, "all gossip is dropped")
	line(s.HealAt > 0, "until tick %d:", s.HealAt)
	line(s.Shunned.Len() > 0, "  the writer cannot reach seats %v", list(s.Shunned))
	line(s.CutOff.Len() > 0, "  seats %v are cut off", list(s.CutOff))
	line(!s.Calm, "  of all messages %d%% are dropped, %d%% repeated and %d%% straggle; %d%% of steps lead to a restart",
		s.Drop, s.Repeat, s.Straggle, s.Restart)
	return b.String()
}
