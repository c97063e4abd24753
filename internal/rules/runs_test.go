package rules

import (
	"fmt"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
)

var ofFour = avid.ThresholdsOf(4)

func TestWhichRunsAGatewaySigns(t *testing.T) {
	run := func(first, last uint32, until int64) Tombstone {
		return signed(t, record.Tombstone{Grant: record.Grant{Series: 1, Number: first, RetainUntil: until}, Last: last, Issued: until})
	}
	one := func(number uint32) Tombstone {
		return signed(t, record.Tombstone{Grant: record.Grant{Series: 1, Number: number}})
	}
	pair, long := []Tombstone{one(1), one(2)}, []Tombstone{one(1), run(2, 8, 900), one(9), one(11), one(12)}
	for name, c := range map[string]struct {
		replies [][]Tombstone
		want    string
	}{
		"never across a gap":                     {[][]Tombstone{long, long, long}, "1-9@900 11-12@0 true"},
		"what two seats offer, however often":    {[][]Tombstone{append(pair, pair...), pair, nil, nil}, "false"},
		"only as far as k seats agree":           {[][]Tombstone{long, long, pair}, "1-2@900 false"},
		"seats that have merged, and have not":   {[][]Tombstone{pair, pair, {run(1, 2, 0)}}, "1-2@0 true"},
		"whatever a liar adds that is not due":   {[][]Tombstone{pair, pair, pair, {run(1, 50, 5000)}}, "1-2@0 true"},
		"tombstones of pins that have no number": {[][]Tombstone{{signed(t, record.Tombstone{Grant: plain})}, nil, nil}, "true"},
	} {
		runs, complete := Merges(c.replies, ofFour, until)
		var have string
		for _, r := range runs {
			have += fmt.Sprintf("%d-%d@%d ", r.Grant.Number, r.Last, r.Grant.RetainUntil)
		}
		if have += fmt.Sprint(complete); have != c.want {
			t.Errorf("%s: %s, not %s", name, have, c.want)
		}
	}
}

func TestOneSeatCannotHideARetainedPinBehindARun(t *testing.T) {
	pin := record.PinOf(signed(t, record.Grant{Series: 1, Number: 5, RetainUntil: until.Unix()}))
	for _, date := range []int64{before.Unix(), until.Unix()} {
		run := signed(t, record.Tombstone{Grant: record.Grant{Series: 1, Number: 1, RetainUntil: date}, Last: 9, Issued: date})
		if ended, _ := Ended([]avid.PinID{pin}, [][]Tombstone{{run, run}, nil, nil}, ofFour, before); len(ended) > 0 {
			t.Errorf("a run dated %d hides it", date)
		}
	}
	if err := CheckUnpin(atLevel(t, 1), record.Tombstone{Grant: record.Grant{Series: 1, Number: 1}, Last: 2}, after); !fault.Stale.Is(err) {
		t.Errorf("at level 1, a run gives %v", err)
	}
}

func TestWhatTheSeatsMustRememberAndAgreeOn(t *testing.T) {
	// One liar claims to remember everything, in a group whose other disks are new.
	if sealed, memory := SealSearch([]SealAnswer{{Since: 0}, {Since: 90}, {Since: 80}}, ofFour); sealed || memory != 80 {
		t.Errorf("sealed %v, remembered since %d", sealed, memory)
	}
	at := func(seconds int64) time.Time { return time.Unix(seconds, 0) }
	for want, clocks := range map[int64][]time.Time{50: {at(0), at(50), at(51), at(9999)}, 7: {at(7), at(9999), at(9999)}, 100: {at(200), at(200), at(200)}} {
		if have := PurgeUntil(at(100), clocks, ofFour); have != want {
			t.Errorf("with the clocks %v, a purge goes up to %d", clocks, have)
		}
	}
}

func TestALiarNeitherRaisesNorInventsUse(t *testing.T) {
	genesis, writer := swarm.Genesis{Seats: 4, Groups: 2}, sign.Public(key)
	for i := range byte(4) {
		genesis.Members = append(genesis.Members, swarm.Member{Node: sign.PublicKey{i + 1}, Name: fmt.Sprint("node", i)})
	}
	d, err := swarm.New(key, genesis)
	if err != nil {
		t.Fatal(err)
	}
	honest := []wire.Use{{Writer: writer, Bytes: 100}, {Writer: writer, Group: 1, Bytes: 20}, {Writer: writer, Group: wire.TombstoneLog, Bytes: 3}}
	lie := []wire.Use{{Writer: writer, Bytes: 1 << 60}, {Writer: writer, Bytes: 1 << 60}, {Writer: anyNode, Bytes: 5}, {Writer: writer, Group: 77, Bytes: 5}}
	answers := map[sign.PublicKey][]wire.Use{{1}: honest, {2}: honest, {3}: lie}
	if used, known := SwarmUse(d, d.Active(), answers); !known || len(used) != 1 || used[writer] != 123 {
		t.Errorf("%v, known: %v", used, known)
	}
	delete(answers, sign.PublicKey{1})
	if _, known := SwarmUse(d, d.Active(), answers); known {
		t.Error("two answers of four are taken for enough")
	}
}
