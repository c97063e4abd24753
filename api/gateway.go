package api

import "time"

// Object describes a stored file or directory, or something inside a directory.
type Object struct {
	CID string `json:"cid"`
	// Entry has a name, a mode and a time only for what lies inside a directory.
	Entry
	Class string `json:"class"`
	// Seats is the number of seats that its root is stored on.
	Seats     int  `json:"seats"`
	Encrypted bool `json:"encrypted"`
	// Public is true if this gateway serves it to anyone who knows the CID.
	Public bool `json:"public"`
}

// Link lets its holder read one whole object for ten minutes, without an API token.
// For a friend, use a Share.
type Link struct {
	// Link is the value of the parameter "link", for any path within the object.
	Link string `json:"link"`
	// URL is the object's own path with that parameter, without the gateway's address.
	URL     string    `json:"url"`
	Expires time.Time `json:"expires"`
}
