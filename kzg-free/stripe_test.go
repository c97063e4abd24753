package kzgfree

import (
	"bytes"
	"errors"
	"slices"
	"testing"
)

func TestWriterSendsWhatTheFormatSays(t *testing.T) {
	eachShape(t, func(f fixture) {
		f.wantEqual("header", f.Bytes(), f.forged.Header)
		if f.CID() != f.forged.CID || CIDOf(f.Bytes()) != f.CID() || f.Kind() != Data {
			f.Fatalf("CID %v of kind %d", f.CID(), f.Kind())
		}
		for seat := range f.Seats() {
			f.wantEqual("share", slices.Concat(f.stripe.Share(seat)...), f.forged.Share(seat))
			for column := range 2 * f.Seats() {
				f.wantEqual("element", f.stripe.AppendElement([]byte{7}, seat, column)[1:], f.forged.Element(seat, column))
			}
		}
	})
}

func TestSeatServesWhatTheFormatSays(t *testing.T) {
	eachShape(t, func(f fixture) {
		for seat := range f.Seats() {
			var share []byte
			for _, axis := range f.Axes() {
				line := f.stored(axis, seat)
				if err := line.Check(); err != nil {
					f.Fatal(err)
				}
				share = must(line.AppendShare(share))
				for j := range f.Seats() {
					at := Position{seat, j, Row}
					if axis == Column {
						at = Position{j, seat, Column}
					}
					raw := must(line.AppendElement([]byte{7}, j))[1:]
					f.wantEqual("element", must(f.VerifyElement(at, raw)).raw, proved(f.forged, at))
				}
			}
			f.wantEqual("share", share, f.forged.Share(seat))

			row, from := f.stored(Row, seat), f.rng.IntN(f.Needed())
			to := from + 1 + f.rng.IntN(f.Needed()-from)
			raw := must(row.AppendRun([]byte{7}, from, to))[1:]
			f.wantEqual("run", raw, f.forged.Run(seat, from, to))
			f.wantEqual("run's data", must(f.VerifyRun(seat, from, to, raw)).Data(), row.line.data[from*f.ElementSize():to*f.ElementSize()])
			for lost := 0; lost < f.Seats() && f.Regenerates(); lost++ {
				f.wantEqual("help", must(row.AppendHelp([]byte{7}, lost))[1:], f.forged.Help(seat, lost))
			}
		}
	})
}

func TestHonestStripeRebuildsEveryLineWithoutFraud(t *testing.T) {
	eachShape(t, func(f fixture) {
		wantLine := func(how string, axis Axis, seat int, line *Line, fraud *Fraud, err error) {
			if line == nil || fraud != nil || err != nil || line.Axis() != axis || line.seat != seat {
				f.Fatalf("%v %d from %s: %v, %v, %v", axis, seat, how, line, fraud, err)
			}
			want := f.stored(axis, seat).line
			f.wantEqual("data from "+how, line.Data(), want.data)
			f.wantEqual("digest from "+how, line.Digest(), want.digest)
		}
		for seat := range f.Seats() {
			for _, axis := range f.Axes() {
				line, fraud, err := f.RebuildLine(axis, seat, someElements(f.Header, f.forged, axis, seat, f.rng))
				wantLine("elements", axis, seat, line, fraud, err)
			}
			line, fraud, err := f.RebuildRow(seat, someRows(f.Header, f.forged, f.rng))
			wantLine("rows", Row, seat, line, fraud, err)
			if f.Regenerates() {
				wantLine("help", Row, seat, f.RepairRow(seat, someHelp(f.Header, f.forged, seat, f.rng)), nil, nil)
			}
		}
	})
}

func TestAnyRowsGiveThePayload(t *testing.T) {
	eachShape(t, func(f fixture) {
		for range 10 {
			rows := someRows(f.Header, f.forged, f.rng)
			got := bytes.Repeat([]byte{0xee}, f.Needed()*f.LineSize())
			if fraud, err := f.Retrieve(got, rows); fraud != nil || err != nil {
				f.Fatal(fraud, err)
			}
			f.wantEqual("payload", got[:f.Length()], f.payload)
		}
	})
}

func TestTamperingIsRefused(t *testing.T) {
	eachShape(t, func(f fixture) {
		n, l := f.Seats(), f.Needed()
		for _, seat := range []int{0, n - 1} {
			f.wantRefusesTampering("share", f.forged.Share(seat), func(raw []byte) error { return errorOf(f.VerifyShare(seat, raw)) })
			f.wantRefusesTampering("run", f.forged.Run(seat, 1, l), func(raw []byte) error { return errorOf(f.VerifyRun(seat, 1, l, raw)) })
			for _, at := range []Position{{seat, 1, Row}, {seat, 2*n - 1, Row}, {seat, 1, f.Axes()[0]}} {
				f.wantRefusesTampering("element", proved(f.forged, at), func(raw []byte) error { return errorOf(f.VerifyElement(at, raw)) })
			}
			if f.Regenerates() {
				f.wantRefusesTampering("help", f.forged.Help(seat, 1), func(raw []byte) error { return errorOf(f.VerifyHelp(seat, 1, raw)) })
			}
		}
	})
}

func TestPartsAreRefusedInAnotherPlace(t *testing.T) {
	eachShape(t, func(f fixture) {
		if f.Length() < 100 { // mostly zeros, so places do look alike
			return
		}
		n, l := f.Seats(), f.Needed()
		element, run := f.forged.Element(0, 1), f.forged.Run(0, 0, 1)
		errs := []error{
			errorOf(f.VerifyRun(0, 1, 2, run)), errorOf(f.VerifyRun(0, -1, 0, run)),
			errorOf(f.VerifyRun(0, 0, 0, f.forged.Run(0, 0, 0))), errorOf(f.VerifyRun(0, l, l+1, f.forged.Run(0, l, l+1))),
			errorOf(f.VerifyElement(Position{0, 1, Column}, element)), errorOf(f.VerifyElement(Position{0, 1, 2}, element)),
		}
		for _, column := range []int{-1, 0, n + 1, 2*n + 1} {
			errs = append(errs, errorOf(f.VerifyElement(Position{0, column, Row}, element)))
		}
		for _, seat := range []int{-1, 1, n, 1 << 20} {
			errs = append(errs, errorOf(f.VerifyShare(seat, f.forged.Share(0))), errorOf(f.VerifyRun(seat, 0, 1, run)),
				errorOf(f.VerifyElement(Position{seat, 1, Row}, element)))
			if f.Regenerates() {
				help := f.forged.Help(0, n-1)
				errs = append(errs, errorOf(f.VerifyHelp(seat, n-1, help)), errorOf(f.VerifyHelp(0, seat, help)))
			} else {
				errs = append(errs, errorOf(f.VerifyHelp(0, seat, run)))
			}
		}
		for i, err := range errs {
			if !errors.Is(err, ErrMismatch) {
				f.Errorf("case %d: got %v", i, err)
			}
		}
	})
}

func TestDamageOnDiskIsNeverServed(t *testing.T) {
	eachShape(t, func(f fixture) {
		seat := f.Seats() - 1
		for _, axis := range f.Axes() {
			line := f.stored(axis, seat).line
			f.wantRefusesTampering("digest", line.digest, func(raw []byte) error { return errorOf(f.OpenLine(axis, seat, line.data, raw)) })
			f.wantRefusesTampering("data", line.data, func(raw []byte) error {
				stored, err := f.OpenLine(axis, seat, raw, line.digest)
				if err != nil {
					return err
				}
				return stored.Check()
			})
			damaged := must(f.OpenLine(axis, seat, flipped(line.data, 0), line.digest))
			errs := []error{errorOf(damaged.AppendShare(nil)), errorOf(damaged.AppendElement(nil, 0)), errorOf(damaged.AppendElement(nil, seat))}
			if axis == Row {
				errs = append(errs, errorOf(damaged.AppendRun(nil, 0, 1)))
			}
			if f.Regenerates() {
				errs = append(errs, errorOf(damaged.AppendHelp(nil, 0)))
			}
			for i, err := range errs {
				if !errors.Is(err, ErrMismatch) {
					f.Errorf("%v, case %d: got %v", axis, i, err)
				}
			}
			if _, err := damaged.AppendElement(nil, 1); err != nil {
				f.Errorf("an intact element of a damaged %v: %v", axis, err)
			}
		}
	})
}

func TestTooFewOrRepeatedPartsAreAnError(t *testing.T) {
	eachShape(t, func(f fixture) {
		elements := someElements(f.Header, f.forged, Row, 0, f.rng)
		foreign := someElements(f.Header, f.forged, Row, 1, f.rng)[0]
		for _, bad := range [][]Element{elements[1:], append(slices.Clone(elements[1:]), elements[1]), append(slices.Clone(elements[1:]), foreign)} {
			if line, fraud, err := f.RebuildLine(Row, 0, bad); line != nil || fraud != nil || err == nil {
				f.Errorf("RebuildLine: %v, %v, %v", line, fraud, err)
			}
		}
		rows := someRows(f.Header, f.forged, f.rng)
		part := must(f.VerifyRun(rows[0].seat, 0, 1, f.forged.Run(rows[0].seat, 0, 1)))
		for _, bad := range [][]Run{rows[1:], append(slices.Clone(rows[1:]), rows[1]), append(slices.Clone(rows[1:]), part)} {
			if fraud, err := f.Retrieve(make([]byte, f.Needed()*f.LineSize()), bad); fraud != nil || err == nil {
				f.Errorf("Retrieve: %v, %v", fraud, err)
			}
		}
	})
}
