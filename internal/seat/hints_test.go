package seat

import (
	"testing"

	"github.com/avidp2p/avidp2p/avid"
)

func TestWhatBecomesOfAHint(t *testing.T) {
	for name, c := range map[string]struct {
		evidence
		want Verdict
	}{
		"voted ready, or proved invalid":         {evidence{known: true, sourceEnded: true}, Settled},
		"confirmed and not written yet":          {evidence{confirmed: true}, Owed},
		"confirmed by stale acks":                {evidence{confirmed: true, unproven: true}, Open},
		"denied by a quorum":                     {evidence{denials: 3, sourceEnded: true}, Dismissed},
		"spread to one seat, with another down":  {evidence{denials: 2}, Open},
		"done at its source, with another down":  {evidence{denials: 2, sourceEnded: true}, Owed},
		"done, and the predecessor is not heard": {evidence{denials: 3, sourceEnded: true, predecessorSilent: true}, Owed},
	} {
		if got := c.judge(avid.ThresholdsOf(4)); got != c.want {
			t.Errorf("%s: verdict %d, not %d", name, got, c.want)
		}
	}
}
