package fault

import (
	"fmt"
	"io"
	"testing"
)

func TestKindSurvivesWrapping(t *testing.T) {
	err := fmt.Errorf("reading: %w", Unavailable.Errorf("no answer: %w", NotFound.Errorf("gone")))
	if got := KindOf(err); got != Unavailable || got.ExitCode() != 4 || got.HTTPStatus() != 503 {
		t.Errorf("got kind %v", got)
	}
	if KindOf(io.EOF) != Other || Other.Is(nil) || KindOf(Kind(200).Errorf("from a newer peer")) != Other {
		t.Error("errors without a known kind must be Other, and nil nothing")
	}
	for k := range Kind(len(kinds)) {
		if Named(k.String()) != k {
			t.Errorf("name of kind %d does not lead back to it", k)
		}
	}
}

func TestPrintable(t *testing.T) {
	if got, want := Printable("é b\x1b[2J\n\xff\u202e"), `é b\x1b[2J\n\xff\u202e`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
