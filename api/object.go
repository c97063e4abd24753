package api

import "time"

// Pin is one of a writer's pins.
type Pin struct {
	CID  string `json:"cid"`
	Pin  string `json:"pin"`
	Name string `json:"name"`
	// Size counts the object's own bytes, or those of all files in a directory.
	Size        int64     `json:"size"`
	Class       string    `json:"class"`
	Directory   bool      `json:"directory"`
	Encrypted   bool      `json:"encrypted"`
	Created     time.Time `json:"created"`
	RetainUntil time.Time `json:"retain_until,omitzero"`
	// FirstPut is set if the same bytes have been put under this name before. It is the date of the first time.
	FirstPut time.Time `json:"first_put,omitzero"`
	// Former marks a pin under keys that the node has but no longer writes with. Other
	// machines see it only if they have those keys too.
	Former bool `json:"former,omitempty"`
	// These are set if a conversion made the pin. Origin is the id of the pin that a put made, which
	// is one version with all its copies. Copy counts those, and ConvertedFrom is the CID before.
	Origin        string `json:"origin,omitempty"`
	Copy          int    `json:"copy,omitempty"`
	ConvertedFrom string `json:"converted_from,omitempty"`
}

// Pins is a page of pins. Next asks for the page after it, and is "" on the last.
type Pins struct {
	Pins []Pin  `json:"pins"`
	Next string `json:"next"`
}

// The types of a directory's entries.
const (
	TypeFile      = "file"
	TypeDirectory = "directory"
	TypeSymlink   = "symlink"
)

// Entry is a file, a folder or a symbolic link in a directory.
type Entry struct {
	// Name is for display if NameBytes is set: JSON strings hold only UTF-8.
	Name      string `json:"name"`
	NameBytes []byte `json:"name_bytes,omitempty"`
	Type      string `json:"type"`
	// Size counts a file's bytes, or those of all files below a folder.
	Size int64 `json:"size"`
	// Mode holds the Unix permission, setuid, setgid and sticky bits.
	Mode     uint32    `json:"mode"`
	Modified time.Time `json:"modified"`
	// Target is where a link points. TargetBytes is to it as NameBytes is to Name.
	Target      string `json:"target,omitempty"`
	TargetBytes []byte `json:"target_bytes,omitempty"`
}

// Listing is a page of a folder's entries, in byte order of their names. Next
// asks for the page after it, and is "" on the last.
type Listing struct {
	Entries []Entry `json:"entries"`
	Next    string  `json:"next"`
}

// Check is the health of one object.
type Check struct {
	CID string `json:"cid"`
	// Seats is the number of seats that its root is stored on.
	Seats int `json:"seats"`
	// Stripes counts the object's distinct stripes.
	Stripes int64 `json:"stripes"`
	// Degraded counts the readable stripes of which some seat is not ok.
	Degraded int64 `json:"degraded"`
	// Unreadable counts the stripes with too few intact seats to be read now.
	Unreadable int64 `json:"unreadable"`
	// Tolerates is how many more seats the weakest stripe can lose. Below zero
	// the object cannot be read now.
	Tolerates int `json:"tolerates"`
	// Partial is set if an unreadable stripe lists others, which the counts miss.
	Partial bool `json:"partial"`
	// Nodes sums the seats' conditions by node, in order of name.
	Nodes []NodeCheck `json:"nodes"`
	// Weakest details at most MaxWeakest stripes, the weakest first.
	Weakest []StripeCheck `json:"weakest"`
}

// MaxWeakest keeps the check of a huge object small.
const MaxWeakest = 100

// NodeCheck counts one node's shares of an object by their condition.
type NodeCheck struct {
	PeerID  string `json:"peer_id"`
	Name    string `json:"name"`
	OK      int64  `json:"ok"`
	Missing int64  `json:"missing"`
	Wrong   int64  `json:"wrong"`
	Silent  int64  `json:"silent"`
}

// StripeCheck is the health of one stripe.
type StripeCheck struct {
	CID string `json:"cid"`
	// Intact counts the seats that are ok, and Needed those that a read takes.
	Intact    int `json:"intact"`
	Needed    int `json:"needed"`
	Tolerates int `json:"tolerates"`
	// Seats is empty if not even the stripe's header could be had.
	Seats []SeatCheck `json:"seats"`
	// Problem says why the stripe could not be checked or read.
	Problem string `json:"problem,omitempty"`
}

// SeatCheck is one seat's answer for one stripe.
type SeatCheck struct {
	PeerID string `json:"peer_id"`
	Name   string `json:"name"`
	// Condition is ok, missing, wrong or silent.
	Condition string `json:"condition"`
}

// Certified is what a valid availability certificate shows.
type Certified struct {
	CID   string `json:"cid"`
	Swarm string `json:"swarm"`
	// Epoch is that of the descriptor that names the seats.
	Epoch uint64 `json:"epoch"`
	// Stripes counts the object's distinct stripes.
	Stripes int64 `json:"stripes"`
	// Size is the object's length. For a directory it is what its writer states.
	Size int64 `json:"size"`
	// Each stripe has at least so many Seats, of which at least Signers have signed.
	Seats     int  `json:"seats"`
	Signers   int  `json:"signers"`
	Directory bool `json:"directory"`
	Encrypted bool `json:"encrypted"`
}
