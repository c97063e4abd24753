package kzgfree

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
)

// vectors returns the lines of a file in testdata that are not comments.
func vectors(t *testing.T, name string) (lines []string) {
	for line := range strings.Lines(string(must(os.ReadFile("testdata/" + name)))) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	if len(lines) == 0 {
		t.Fatalf("%s has no vectors", name)
	}
	return lines
}

func TestCIDVectors(t *testing.T) {
	for _, line := range vectors(t, "cids.txt") {
		var s shape
		var class, form, want string
		must(fmt.Sscan(line, &class, &s.n, &s.l, &s.length, &form, &want))
		s.class = must(encoding.ParseClass(class))
		stripe := must(Commit(s.code(), Data, payloadOf(s.length)))
		h := stripe.Header()
		if h.CID().String() != want || formOf(h) != form {
			t.Errorf("%v: got %s %v, want %s %s", s, formOf(h), h.CID(), form, want)
		}
		if _, err := h.VerifyShare(s.n-1, slices.Concat(stripe.Share(s.n-1)...)); err != nil {
			t.Errorf("%v: %v", s, err)
		}
		stripe.Release()
		if s.n <= 16 || s.length <= 1<<20 {
			if got := CID(s.matrix().Commit().CID); got.String() != want {
				t.Errorf("%v: forge makes %v", s, got)
			}
		}
	}
}

func formOf(h *Header) string {
	switch {
	case h.Length() == h.StripeSize():
		return "full"
	case h.Regenerates():
		return "clay"
	}
	return "short"
}

// parts returns one of each thing that is sent, by its name in parts.txt.
func parts() map[string][]byte {
	small, clay := shape{encoding.Standard, 4, 3, 17}, shape{encoding.Regenerating, 4, 2, 512}
	stripe, regenerating := must(Commit(small.code(), Data, payloadOf(small.length))), must(Commit(clay.code(), Data, payloadOf(clay.length)))
	open := func(s *Stripe, line, seat int) StoredLine {
		l := must(s.header.VerifyShare(seat, slices.Concat(s.Share(seat)...)))[line]
		return must(s.header.OpenLine(l.axis, seat, l.data, l.digest))
	}

	flawed := small.matrix().Spoil(forge.RightHalf, 1).Commit()
	h := must(ParseHeader(flawed.Header))
	var elements []Element
	var rows []Run
	for i, at := range []Position{{1, 0, Column}, {1, 2, Row}, {1, 7, Row}} {
		elements = append(elements, must(h.VerifyElement(at, proved(flawed, at))))
		rows = append(rows, must(h.VerifyRun(i+1, 0, 3, flawed.Run(i+1, 0, 3))))
	}
	_, ofLine, _ := h.RebuildLine(Row, 1, elements)
	_, ofRows, _ := h.RebuildRow(1, rows)
	return map[string][]byte{
		"header": stripe.header.raw, "share": slices.Concat(stripe.Share(3)...),
		"row-element": stripe.AppendElement(nil, 1, 6), "column-element": must(open(stripe, 0, 2).AppendElement(nil, 3)),
		"run":         must(open(stripe, 1, 3).AppendRun(nil, 1, 3)),
		"clay-header": regenerating.header.raw, "help": must(open(regenerating, 0, 3).AppendHelp(nil, 2)),
		"flawed-header": flawed.Header, "line-fraud": ofLine.raw, "rows-fraud": ofRows.raw,
	}
}

func TestPartVectors(t *testing.T) {
	got := parts()
	for _, line := range vectors(t, "parts.txt") {
		name, want, _ := strings.Cut(line, " ")
		if fmt.Sprintf("%x", got[name]) != want {
			t.Errorf("%s is now %x", name, got[name])
		}
		delete(got, name)
	}
	for name := range got {
		t.Errorf("%s has no vector", name)
	}
}
