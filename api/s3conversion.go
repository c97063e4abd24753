package api

// S3Conversion is what a gateway's buckets still have in older generations of the swarm. The
// gateway converts that by itself.
type S3Conversion struct {
	// BytesLeft counts the bytes of objects, versions and parts.
	BytesLeft int64 `json:"bytes_left"`
	// LocksLeft counts the versions under a compliance lock whose new copy is not locked yet.
	LocksLeft int `json:"locks_left"`
	// CatalogLeft is set while the list of keys, or the room kept for deletions, is not converted.
	CatalogLeft bool `json:"catalog_left"`
	// Failed counts the pieces and locks that the last attempt had to leave, and Error says why it
	// left the first. The gateway tries again.
	Failed int    `json:"failed"`
	Error  string `json:"error,omitempty"`
}
