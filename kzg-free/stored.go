package kzgfree

import (
	"fmt"
	"slices"
)

// StoredLine is a line read back from a disk. Its digest is verified; its data is
// verified part by part, after it is copied out, so that serving one element does
// not cost hashing them all. Every method fails with ErrMismatch on damage.
type StoredLine struct {
	header *Header
	line   Line
}

// OpenLine takes what Line.Data and Line.Digest returned.
func (h *Header) OpenLine(axis Axis, seat int, data, digest []byte) (StoredLine, error) {
	s := StoredLine{h, Line{axis, seat, data, digest}}
	if len(data) != h.LineSize() || !h.commitsTo(axis, seat, digest) {
		return StoredLine{}, s.damaged()
	}
	return s, nil
}

func (s StoredLine) damaged() error {
	return fmt.Errorf("stored %v %d %w", s.line.axis, s.line.seat, ErrMismatch)
}

// check compares consecutive elements with the digest.
func (s StoredLine) check(first int, data []byte) error {
	if !s.line.digest.match(first, data, s.header.ElementSize()) {
		return s.damaged()
	}
	return nil
}

func (h hashes) match(first int, data []byte, size int) bool {
	for i := 0; i*size < len(data); i++ {
		if leafHash(data[i*size:][:size]) != h.at(first+i) {
			return false
		}
	}
	return true
}

// Check verifies the whole line.
func (s StoredLine) Check() error { return s.check(0, s.line.data) }

// AppendElement appends the line's element j, below n, with its proof.
func (s StoredLine) AppendElement(dst []byte, j int) ([]byte, error) {
	n, start := s.header.Seats(), len(dst)
	dst = s.header.appendElement(dst, s.line.data, j)
	if err := s.check(j, dst[start:]); err != nil {
		return nil, err
	}
	return s.line.digest.span(0, n).appendPath(s.appendRightRoot(dst), j), nil
}

// appendElement appends element j of a line, computing it if it is not stored.
func (h *Header) appendElement(dst, line []byte, j int) []byte {
	size, start := h.ElementSize(), len(dst)
	if j < h.Needed() {
		return append(dst, line[j*size:][:size]...)
	}
	dst = slices.Grow(dst, size)[:start+size]
	h.Extend(dst[start:], line, j)
	return dst
}

func (s StoredLine) appendElements(dst []byte, from, to int) ([]byte, error) {
	size, start := s.header.ElementSize(), len(dst)
	dst = append(dst, s.line.data[from*size:to*size]...)
	if err := s.check(from, dst[start:]); err != nil {
		return nil, err
	}
	return dst, nil
}

// AppendRun appends a row's elements from..to-1, as VerifyRun takes them.
func (s StoredLine) AppendRun(dst []byte, from, to int) ([]byte, error) {
	dst, err := s.appendElements(dst, from, to)
	if err != nil {
		return nil, err
	}
	return append(dst, s.line.digest...), nil
}

// AppendHelp appends what a Clay row gives to repair a seat, as VerifyHelp takes it.
func (s StoredLine) AppendHelp(dst []byte, lost int) ([]byte, error) {
	start := len(dst)
	for _, b := range s.header.HelpBundles(lost) {
		for _, part := range s.header.Bundle(s.line.data, b) {
			dst = append(dst, part...)
		}
	}
	if !s.header.helps(s.line.digest, lost, dst[start:]) {
		return nil, s.damaged()
	}
	return append(dst, s.line.digest...), nil
}

// AppendShare appends the line's part of what VerifyShare takes. Call it on each
// of a seat's lines, in the order of Axes.
func (s StoredLine) AppendShare(dst []byte) ([]byte, error) {
	dst, err := s.appendElements(dst, 0, s.header.Needed())
	if err != nil {
		return nil, err
	}
	return s.appendRightRoot(dst), nil
}

func (s StoredLine) appendRightRoot(dst []byte) []byte {
	if n := s.header.Seats(); s.line.axis == Row {
		return append(dst, s.line.digest.span(n, n+1)...)
	}
	return dst
}
