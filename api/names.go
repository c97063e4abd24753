package api

// Pruned is the outcome of a prune. Both lists have the oldest version first.
type Pruned struct {
	Kept    []Pin `json:"kept"`
	Removed []Pin `json:"removed"`
	// DryRun means that Removed is only what would be removed.
	DryRun bool `json:"dry_run"`
}
