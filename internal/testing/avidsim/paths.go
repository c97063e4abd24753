package avidsim

// path is something that happens in some runs. Tests demand each, so that no
// property holds only because the runs were too easy.
type path string

// The paths.
const (
	refusedShare        path = "a seat refuses a share"
	refusedSpread       path = "a seat refuses a spread"
	receiptRefused      path = "the writer refuses a receipt"
	differentSets       path = "the writer sends different sets S"
	abandoned           path = "no honest seat is ever done"
	hostileCompleted    path = "a hostile writer's dispersal ends"
	doneWithoutGossip   path = "a dispersal ends with all gossip dropped"
	lostWrite           path = "a restart loses a write"
	wiped               path = "a seat loses its disk"
	damaged             path = "a seat finds a line damaged"
	headerFromVoter     path = "a seat gets the header from a voter"
	rightHalfUsed       path = "a row is rebuilt with the right half"
	columnRebuilt       path = "a column is rebuilt"
	rowFromRows         path = "a row is rebuilt from whole rows"
	clayRepair          path = "a row is repaired from Clay help"
	fallbackFromLie     path = "whole rows make up for a lying helper in the section"
	fallbackFromSilence path = "whole rows make up for a silent helper in the section"
	shareCopied         path = "a learner copies a share"
	fraudFound          path = "a seat makes a fraud proof"
	fraudPassedOn       path = "a seat fetches a fraud proof"
	lieCaught           path = "a false answer is caught"
	hedged              path = "a fetch hedges"
	readPayload         path = "a reader gets the payload"
	readElements        path = "a range is read from just its elements"
	readInvalid         path = "a reader gets invalid"
	readNotFound        path = "a reader gets not found"
)

func (w *world) reach(path path, reached bool) {
	if reached {
		w.Reached[path] = true
	}
}
