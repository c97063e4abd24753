package datastore

import (
	"fmt"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

func TestDraftVector(t *testing.T) {
	f := closedFixture(t)
	f.start()
	draft, zeros := [32]byte{1}, strings.Repeat("00", 31)
	f.wait(f.NoteDraft(DraftNote{Draft: draft, Number: 2, Time: 3, Pin: &avid.PinID{4}, Text: []byte{5}}), f.NoteDraft(DraftNote{Draft: [32]byte{2}}))
	k := key(draftKey).id(draft).number(2)
	if have := fmt.Sprintf("%x=%x", []byte(k), f.contents()[string(k)]); have != "5201"+zeros+"0000000000000002=a3010302582004"+zeros+"034105" {
		t.Error(have)
	}
	expect.OK(t, f.DropDraft(draft))
	var left []DraftNote
	expect.OK(t, f.DraftNotes(nil, func(note DraftNote) { left = append(left, note) }))
	if len(left) != 1 || left[0].Draft != [32]byte{2} {
		t.Errorf("%+v is left", left)
	}
}
