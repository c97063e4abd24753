package sim

// Path is something that happens in some runs. Tests demand each, so that no
// property holds only because the runs were too easy.
type Path string

// The paths.
const (
	RefusedShare        Path = "a seat refuses a share"
	RefusedSpread       Path = "a seat refuses a spread"
	ReceiptRefused      Path = "the writer refuses a receipt"
	DifferentSets       Path = "the writer sends different sets S"
	Abandoned           Path = "no honest seat is ever done"
	HostileCompleted    Path = "a hostile writer's dispersal ends"
	DoneWithoutGossip   Path = "a dispersal ends with all gossip dropped"
	LostWrite           Path = "a restart loses a write"
	Wiped               Path = "a seat loses its disk"
	Damaged             Path = "a seat finds a line damaged"
	HeaderFromVoter     Path = "a seat gets the header from a voter"
	RightHalfUsed       Path = "a row is rebuilt with the right half"
	ColumnRebuilt       Path = "a column is rebuilt"
	RowFromRows         Path = "a row is rebuilt from whole rows"
	ClayRepair          Path = "a row is repaired from Clay help"
	FallbackFromLie     Path = "whole rows make up for a lying helper in the section"
	FallbackFromSilence Path = "whole rows make up for a silent helper in the section"
	ShareCopied         Path = "a learner copies a share"
	FraudFound          Path = "a seat makes a fraud proof"
	FraudPassedOn       Path = "a seat fetches a fraud proof"
	LieCaught           Path = "a false answer is caught"
	Hedged              Path = "a fetch hedges"
	ReadPayload         Path = "a reader gets the payload"
	ReadElements        Path = "a range is read from just its elements"
	ReadInvalid         Path = "a reader gets invalid"
	ReadNotFound        Path = "a reader gets not found"
)

func (w *world) reach(path Path, reached bool) {
	if reached {
		w.Reached[path] = true
	}
}
