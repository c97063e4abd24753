package api

import "time"

// What a further S3 key may do in its buckets.
const (
	S3Read = "read"
	// S3Append may also add objects, but neither delete nor overwrite.
	S3Append = "append"
	S3Write  = "write"
)

// S3KeyRequest asks for a further S3 access key.
type S3KeyRequest struct {
	Name string `json:"name"`
	// Access is S3Read, S3Append or S3Write.
	Access string `json:"access"`
	// Buckets need not exist yet. None means all.
	Buckets []string `json:"buckets,omitempty"`
}

// S3Key is a further S3 access key.
type S3Key struct {
	Name      string `json:"name"`
	AccessKey string `json:"access_key"`
	// SecretKey is given only when the key is made.
	SecretKey string `json:"secret_key,omitempty"`
	Access    string `json:"access"`
	// Buckets is empty for a key to all of them.
	Buckets []string  `json:"buckets"`
	Created time.Time `json:"created"`
	// Former marks a key to the buckets that the node had before it imported keys.
	Former bool `json:"former,omitempty"`
}

// S3Keys lists the further S3 access keys, by name.
type S3Keys struct {
	Keys []S3Key `json:"keys"`
}
