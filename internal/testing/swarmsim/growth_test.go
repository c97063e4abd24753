package swarmsim

import "testing"

const ciGrowths = 60

func TestGrowth(t *testing.T) {
	ran, counts := searchSeeds(t, DrawGrowth, 2, 6, ciGrowths)
	if ran < ciGrowths {
		return
	}
	wanted := map[string]string{
		"swarm":  "n = 4 to [5],n = 4 to [7]",
		"step":   "preparing,inheriting,open,closed,retired",
		"missed": "preparing,inheriting,open,closed",
		"growth": "an inheriting seat serves",
		"work":   "grow,convert,convert keys,convert versions,straggler,put in ignorance,commit,S3 write,unpin,join",
		"fault":  "crash at a step,crash at a write,wipe,liar,lost upload",
		"check":  "a head: Ok,an S3 key: Ok",
	}
	checkReach(t, counts, wanted)
	if ran < 2000 {
		return
	}
	for _, step := range []string{"preparing", "inheriting", "open", "closed", "reopened", "retired"} {
		for _, part := range []string{"the admin", "an old seat", "a new seat", "a gateway"} {
			checkReach(t, counts, map[string]string{"crash": part + " at " + step})
		}
	}
	all := wantedOfSeeds(true)
	checkReach(t, counts, map[string]string{"fault": all["fault"], "lie": all["lie"], "message": all["message"], "hostile": all["hostile"]})
}
