package avidsim

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
)

var rewrite = flag.Bool("rewrite", false, "write the transcripts in testdata anew")

func TestTranscripts(t *testing.T) {
	var lastSeat avid.Seats
	lastSeat.Add(3)
	for name, c := range map[string]struct {
		scenario
		shows path
	}{
		"late-seat": {scenario{
			Hostile: map[int]mischief{0: {conduct: forgetful}}, weather: weather{HealAt: 2 * retryEvery, CutOff: lastSeat},
		}, rightHalfUsed},
		"hostile-writer": {scenario{
			writerPlan: writerPlan{Hostile: true, Flaw: forge.RightHalf, Victim: 3, NoShare: lastSeat, Messages: 7},
		}, fraudPassedOn},
		"recovery": {scenario{Losses: []loss{{Seat: 2, At: 15, Wipe: true}}}, columnRebuilt},
	} {
		t.Run(name, func(t *testing.T) {
			s := c.scenario
			s.Code, s.Length, s.Calm = must(encoding.Choose(encoding.Standard, 4, 0)), 900, true
			var story strings.Builder
			fmt.Fprintf(&story, "%v\ntick  who     what\n", s)
			if outcome := simulate(s, &story); outcome.violation != nil || !outcome.Reached[c.shows] {
				t.Fatalf("%v; reached %v\n%s", outcome.violation, outcome.Reached, &story)
			}
			path := "testdata/" + name + ".txt"
			if *rewrite {
				must(0, os.WriteFile(path, []byte(story.String()), 0o644))
			}
			if want := strings.ReplaceAll(string(must(os.ReadFile(path))), "\r\n", "\n"); story.String() != want {
				t.Errorf("the run no longer matches %s; if that is right, pass -rewrite\n%s", path, &story)
			}
		})
	}
}
