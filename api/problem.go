package api

// Problem is the body of every error, sent as application/problem+json.
type Problem struct {
	// Title is the standard text of Status.
	Title  string `json:"title"`
	Status int    `json:"status"`
	// Kind is one of internal, malformed, not-found, unavailable, invalid,
	// unauthorized, forbidden, retained, too-large, no-space, quota, conflict and
	// stale-epoch. Later releases may add more.
	Kind string `json:"kind"`
	// Detail says what happened and what to do. Its wording may change.
	Detail string `json:"detail"`
}
