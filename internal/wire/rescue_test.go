package wire

import (
	"fmt"
	"os"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestRescueVectors(t *testing.T) {
	var have string
	for _, s := range []sample{
		sampleOf(Vouch{route, []byte("grant"), []byte("header"), []byte("seal"), []byte("head"), []byte("tombstone")}),
		sampleOf(Changed{true}),
		sampleOf(Give{route, id.CID, kzgfree.Column}),
		sampleOf(GiveReply{avid.Lacks}),
		sampleOf(Lost{route, &id}),
		sampleOf(LostReply{[]LostInstance{{CID: id.CID, Grant: []byte("grant")}}, &id}),
		sampleOf(WriteOff{route, id.CID}),
	} {
		have += fmt.Sprintf("%s %x\n", s.name, s.encoded)
	}
	if want, err := os.ReadFile("testdata/rescue.txt"); err != nil || have != string(want) {
		t.Fatalf("the messages are now (%v):\n%s", err, have)
	}
}
