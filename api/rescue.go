package api

// SalvageRequest names a folder on the gateway's machine.
type SalvageRequest struct {
	Dir string `json:"dir"`
}

// Salvage is what came of reading old databases. A share is one or two lines.
type Salvage struct {
	// Found counts the intact lines, and Given those that a seat lacked and now has.
	Found      int64 `json:"found"`
	Given      int64 `json:"given"`
	GivenBytes int64 `json:"given_bytes"`
	// Pins counts the pins that a seat had forgotten.
	Pins int64 `json:"pins"`
	// Unknown counts the lines of pinned stripes that their seats do not know of.
	Unknown int64 `json:"unknown"`
	// Failed counts what could not be handed over, and Problem is the first reason.
	Failed  int64  `json:"failed"`
	Problem string `json:"problem,omitempty"`
}

// Lost lists the stripes that the seats cannot recover, and what they belong to.
type Lost struct {
	Stripes []LostStripe `json:"stripes"`
	Pins    []LostPin    `json:"pins"`
	// Unasked names the nodes that did not say what they lack.
	Unasked []string `json:"unasked,omitempty"`
	// More is set if the lists were cut at their limits.
	More bool `json:"more,omitempty"`
}

// LostStripe cannot be read, since fewer than Needed seats have it Intact.
type LostStripe struct {
	CID    string `json:"cid"`
	Intact int    `json:"intact"`
	Needed int    `json:"needed"`
	// Silent names the seats and the replaced nodes that did not answer, and may have it.
	Silent []string `json:"silent,omitempty"`
}

// LostPin is a pin that holds lost stripes.
type LostPin struct {
	ID      string `json:"id"`
	Writer  string `json:"writer"`
	Stripes int    `json:"stripes"`
	// Pin is set for a sealed pin of the gateway's own.
	Pin *Pin `json:"pin,omitempty"`
	// Files names those that cannot be read whole, in a directory or in the S3 buckets. A name
	// that ends in a slash is a folder of which some entries cannot be listed.
	Files []string `json:"files,omitempty"`
	// Problem says why Pin or Files is not known.
	Problem string `json:"problem,omitempty"`
}

// WriteOffRequest names stripes, or All that are lost.
type WriteOffRequest struct {
	CIDs []string `json:"cids,omitempty"`
	All  bool     `json:"all,omitempty"`
}

// WriteOff lists the stripes that the seats have given up on.
type WriteOff struct {
	CIDs []string `json:"cids"`
	// Kept says, for each of the others, why it was not written off.
	Kept []string `json:"kept,omitempty"`
}
