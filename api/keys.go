package api

// ExportRequest asks for a node's keys.
type ExportRequest struct {
	Passphrase string `json:"passphrase"`
}

// ExportedKeys holds the keys of a node's archives, encrypted under the passphrase.
type ExportedKeys struct {
	// File is the text of the file that `avidp2p keys import` reads.
	File string `json:"file"`
}
