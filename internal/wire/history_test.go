package wire

import (
	"fmt"
	"os"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
)

func TestHistoryVectors(t *testing.T) {
	pass, pins, records := []byte("pass"), []avid.PinID{id.Pin}, [][]byte{[]byte("record")}
	var have string
	for _, s := range []sample{
		sampleOf(Mergeable{route, pass, id.Pin}),
		sampleOf(MergeableReply{records, &id.Pin}),
		sampleOf(Numbers{pass, 5, 6}),
		sampleOf(NumbersReply{true}),
		sampleOf(Unsealed{pass, id.Pin, pins}),
		sampleOf(UnsealedReply{pins, &id.Pin, pins, records}),
		sampleOf(Usage{sign.PublicKey{7}}),
		sampleOf(UsageReply{[]Use{{Writer: sign.PublicKey{7}, Group: 8, Bytes: 9}}, true}),
		sampleOf(Journal{Cursors: []Cursor{}, Digest: []byte("digest")}),
		sampleOf(JournalReply{Incarnation: 10, More: true}),
		sampleOf(Records{Since: 11}),
	} {
		if _, same, err := s.again(s.encoded); !same {
			t.Errorf("%s changes when read back: %v", s.name, err)
		}
		have += fmt.Sprintf("%s %x\n", s.name, s.encoded)
	}
	if want, err := os.ReadFile("testdata/history.txt"); err != nil || have != string(want) {
		t.Fatalf("the messages are now (%v):\n%s", err, have)
	}
}
