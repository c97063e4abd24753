package wire

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"reflect"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// sample is a message with every field set.
type sample struct {
	name    string
	encoded []byte
	// again decodes bytes as that message and encodes it, and says if it is the sample.
	again func([]byte) (encoded []byte, same bool, err error)
}

func sampleOf[T any](message T) sample {
	return sample{reflect.TypeFor[T]().Name(), codec.Marshal(message), func(data []byte) ([]byte, bool, error) {
		decoded, err := codec.Unmarshal[T](data, 1<<20)
		return codec.Marshal(decoded), reflect.DeepEqual(decoded, message), err
	}}
}

var (
	id       = avid.Instance{CID: [32]byte{1}, Pin: avid.PinID{2}}
	route    = Route{Group: 3, View: 4}
	receipt  = avid.Receipt{Seat: 5, Signature: [64]byte{6}}
	disperse = Disperse{Route: route, Grant: []byte("grant"), Header: []byte("header")}
	gossip   = Gossip{GossipVersion, []Vote{{Instance: id, Votes: avid.VoteInfoSent | avid.VoteReady}}}

	samples = []sample{
		sampleOf(gossip),
		sampleOf(disperse),
		sampleOf(Spread{disperse, []avid.Receipt{receipt}}),
		sampleOf(Receipt{Receipt: &receipt}),
		sampleOf(Status{Instances: []avid.Instance{id}}),
		sampleOf(StatusReply{Votes: []avid.Votes{avid.VoteDone, avid.VoteInvalid}}),
		sampleOf(Describe{Instance: id}),
		sampleOf(Description{[]byte("grant"), []byte("header")}),
		sampleOf(Fetch{CID: id.CID, Ask: avid.Ask{Seat: 7, Part: avid.RunPart, For: 8, From: 9, To: 10}}),
		sampleOf(FetchReply{Answer: avid.Lacks}),
		sampleOf(Attest{route, id.CID}),
		sampleOf(Attestation{id.Pin, receipt}),
		sampleOf(Keep{route, []byte("record")}),
		sampleOf(Records{Records: [][]byte{[]byte("record")}}),
		sampleOf(Seals{route, []byte("pass"), &id.Pin, []byte("space"), &id.CID, []byte("after"), 11}),
		sampleOf(Tombstones{route, []avid.PinID{id.Pin}}),
		sampleOf(Journal{Cursors: []Cursor{{Group: TombstoneLog, Incarnation: 12, Sequence: 13}}}),
		sampleOf(JournalReply{Incarnation: 12, Entries: []Entry{
			{Group: 3, Sequence: 14, Ready: &id}, {Group: 3, Sequence: 15, Fraud: &id.CID}, {Group: 3, Sequence: 16, Seal: []byte("seal")},
			{Group: 3, Sequence: 17, Head: []byte("head")}, {Group: TombstoneLog, Sequence: 18, Tombstone: []byte("tombstone")},
		}, Refused: []swarm.GroupID{19}}),
	}
)

func TestVectors(t *testing.T) {
	var have string
	for _, s := range samples {
		have += fmt.Sprintf("%s %x\n", s.name, s.encoded)
	}
	if want, err := os.ReadFile("testdata/messages.txt"); err != nil || have != string(want) {
		t.Fatalf("the messages are now (%v):\n%s", err, have)
	}
}

func TestMessagesReadBackEvenWithAKeyFromALaterRelease(t *testing.T) {
	for _, s := range samples {
		later := append(bytes.Clone(s.encoded), 23, 0x81, 0xf5) // 23: [true]
		later[0]++
		for _, data := range [][]byte{s.encoded, later} {
			if _, same, err := s.again(data); !same {
				t.Errorf("%s changes when read from %x: %v", s.name, data, err)
			}
		}
	}
}

func TestParseGossip(t *testing.T) {
	votes, err := ParseGossip(codec.Marshal(gossip))
	if !reflect.DeepEqual(votes, gossip.Votes) {
		t.Errorf("%+v, %v", votes, err)
	}
	if _, err := ParseGossip(codec.Marshal(Gossip{Version: GossipVersion + 1})); !errors.Is(err, codec.ErrVersion) {
		t.Errorf("a later version: %v", err)
	}
	for count, fits := range map[int]bool{MaxBatch: true, MaxBatch + 1: false, 2 * MaxBatch: false} {
		batch := Gossip{GossipVersion, make([]Vote, count)}
		for i := range batch.Votes {
			batch.Votes[i].Votes = math.MaxUint8
		}
		if _, err := ParseGossip(codec.Marshal(batch)); (err == nil) != fits {
			t.Errorf("%d votes: %v", count, err)
		}
	}
}

func TestTheTombstoneLogIsNoGroup(t *testing.T) {
	if TombstoneLog < swarm.MaxGroups {
		t.Fatal("a group could have its number")
	}
}

func FuzzParseGossip(f *testing.F) {
	f.Add(codec.Marshal(gossip))
	f.Fuzz(func(t *testing.T, data []byte) {
		if votes, err := ParseGossip(data); len(votes) > MaxBatch || err != nil && votes != nil {
			t.Fatalf("%d votes, %v", len(votes), err)
		}
	})
}

func FuzzMessages(f *testing.F) {
	for i, s := range samples {
		f.Add(uint8(i), s.encoded)
	}
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) {
		s := samples[int(kind)%len(samples)]
		once, _, err := s.again(data)
		if err != nil || len(once) > 1<<20 {
			return
		}
		if twice, _, err := s.again(once); !bytes.Equal(once, twice) {
			t.Fatalf("%s: %x becomes %x: %v", s.name, once, twice, err)
		}
	})
}
