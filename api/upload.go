package api

// Upload is an upload that is sent in pieces, and so can be resumed. It says what the
// gateway has already, from an earlier try or from the last version of the same name.
type Upload struct {
	// ID goes in the path of the upload's other requests.
	ID string `json:"id"`
	// Class, Seats and Needed are the code. A client needs it to work out a plain piece's CID.
	Class  string `json:"class"`
	Seats  int    `json:"seats"`
	Needed int    `json:"needed"`
	// Files from LargeBytes on are cut into pieces of PieceBytes. All smaller ones lie end to
	// end in the pack, which is cut into pieces of PackPieceBytes.
	LargeBytes     int64 `json:"large_bytes"`
	PieceBytes     int   `json:"piece_bytes"`
	PackPieceBytes int   `json:"pack_piece_bytes"`
	// Stripes holds the CIDs of the pieces that a plain upload need not send.
	Stripes []string `json:"stripes"`
	// Blobs holds what an encrypted upload can use again.
	Blobs []Blob `json:"blobs"`
}

// Blob is a file or a pack under one encryption key, or the part of one that is stored.
type Blob struct {
	// ID is a CID if the blob belongs to the last version, and else what its client chose.
	ID string `json:"id"`
	// Size and Pack are set for a blob whose Pieces must be asked for.
	Size int64 `json:"size,omitempty"`
	Pack bool  `json:"pack,omitempty"`
	// Stamp, if set, must be given with any piece that the blob does not list yet.
	Stamp  string  `json:"stamp,omitempty"`
	Pieces []Piece `json:"pieces"`
}

// Piece is one stripe's worth of a file or a pack.
type Piece struct {
	// CID names a plain piece. The other fields describe an encrypted one.
	CID   string `json:"cid,omitempty"`
	Index int64  `json:"index,omitempty"`
	// Hash is the BLAKE3 of its plaintext. No other bytes can take its place in that blob.
	Hash   []byte `json:"hash,omitempty"`
	Last   bool   `json:"last,omitempty"`
	Stored bool   `json:"stored,omitempty"`
}

// The types of an Item, beside those of an Entry.
const (
	// ItemPiece is the next piece of the large file, pack or object that follows.
	ItemPiece = "piece"
	// ItemHardLink is a file with the contents of the earlier one at Target.
	ItemHardLink = "hardlink"
	// ItemMissing takes back the file at Path.
	ItemMissing = "missing"
	// ItemEnd is the last item. Its pieces and its Size are those of the pack, or of the
	// object if that is no directory.
	ItemEnd = "end"
)

// Item is one line of the manifest that completes an Upload.
type Item struct {
	Type string `json:"type"`
	// A plain piece has a CID. An encrypted one has the ID of its Blob, and a Hash.
	CID  string `json:"cid,omitempty"`
	Blob string `json:"blob,omitempty"`
	Hash []byte `json:"hash,omitempty"`

	Path []byte `json:"path,omitempty"`
	Mode uint32 `json:"mode,omitempty"`
	// Seconds and Nanos are the modification time, since 1970.
	Seconds int64  `json:"seconds,omitempty"`
	Nanos   uint32 `json:"nanos,omitempty"`
	Size    int64  `json:"size,omitempty"`
	Target  []byte `json:"target,omitempty"`
}

// Discarded counts the interrupted uploads that were given up.
type Discarded struct {
	Uploads int `json:"uploads"`
}
