package api

// ConvertRequest asks for pins to be stored again: in the newest generation, or in another class.
type ConvertRequest struct {
	// Refs holds pins' ids, CIDs and NAME[@WHEN]. All stands for every pin. Set one of the two.
	Refs []string `json:"refs,omitempty"`
	All  bool     `json:"all,omitempty"`
	// Class and Gamma default to each pin's own.
	Class string  `json:"class,omitempty"`
	Gamma float64 `json:"gamma,omitempty"`
	// Keep leaves the old pins.
	Keep bool `json:"keep,omitempty"`
}

// The states of a Conversion.
const (
	// ConvertDone means that the new pin has replaced the old one, which is removed.
	ConvertDone = "converted"
	// ConvertKept means that the old pin stays beside the new one, as was asked.
	ConvertKept = "kept"
	// ConvertRetained means that the old pin stays until its date. A conversion after that removes it.
	ConvertRetained = "retained"
	// ConvertUnchanged means that the object was stored as asked already.
	ConvertUnchanged = "unchanged"
	// ConvertGone means that the pin was removed meanwhile. It has no copy, unless that happened in
	// the moment of the copy's seal: New is then that copy, which stays.
	ConvertGone = "gone"
	// ConvertFailed means that Problem says why the pin is not converted.
	ConvertFailed = "failed"
)

// Conversion is what has become of one pin.
type Conversion struct {
	State string `json:"state"`
	// Ref is set in the place of Old if it names no pin.
	Ref string `json:"ref,omitempty"`
	Old Pin    `json:"old,omitzero"`
	// New, and the Seats that it is stored on, are left out if the pin has failed or gone.
	New   Pin `json:"new,omitzero"`
	Seats int `json:"seats,omitempty"`
	// Shares counts this gateway's shared links that now lead to the new CID.
	Shares  int      `json:"shares,omitempty"`
	Problem *Problem `json:"problem,omitempty"`
}

// Conversions is the outcome of a ConvertRequest.
type Conversions struct {
	Conversions []Conversion `json:"conversions"`
}

// ConvertProgress says how far the pin in hand has come.
type ConvertProgress struct {
	Pin Pin `json:"pin"`
	// It is pin Number, from 1, of Count.
	Number int `json:"number"`
	Count  int `json:"count"`
	// Bytes of its size are stored again, and have been read back.
	Bytes int64 `json:"bytes"`
	// Readers counts the downloads of the old CID for which its removal waits.
	Readers int `json:"readers,omitempty"`
}

// ConvertEvent is a line of the reply to a ConvertRequest. It has one of its fields. The last line
// has End, or the Problem that stopped the work.
type ConvertEvent struct {
	Progress   *ConvertProgress `json:"progress,omitempty"`
	Conversion *Conversion      `json:"conversion,omitempty"`
	Problem    *Problem         `json:"problem,omitempty"`
	End        bool             `json:"end,omitempty"`
}
