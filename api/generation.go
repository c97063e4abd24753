package api

// The stages of a Generation. A new one passes through the first two by itself.
const (
	// StagePreparing means that its seats are copying the list of pins. It holds no data yet.
	StagePreparing = "preparing"
	// StageInheriting means that it takes all new data, while its seats fetch the last of that list.
	StageInheriting = "inheriting"
	// StageOpen is the usual stage.
	StageOpen = "open"
	// StageClosed means that it seems empty and takes nothing, and is about to be retired.
	StageClosed = "closed"
)

// Generation is the groups of a swarm that have one number of seats. Each growth adds one.
type Generation struct {
	// Number counts from 1, and is not used again.
	Number int    `json:"number"`
	Seats  int    `json:"seats"`
	Stage  string `json:"stage"`
	// Active marks the one that takes new data.
	Active bool `json:"active"`
	// Tolerates is how many failed seats a whole group of it can take, and Margin how many more
	// its weakest can take now.
	Tolerates int `json:"tolerates"`
	Margin    int `json:"margin"`
	// Bytes is what its seats count against all quotas, and Writers says whose that is, the
	// largest first. They are complete if UseKnown is true.
	Bytes    int64           `json:"bytes"`
	Writers  []GenerationUse `json:"writers"`
	UseKnown bool            `json:"use_known"`
	// Next says, in lines for people, what it waits for and who can do something about that.
	Next []string `json:"next"`
}

// GenerationUse is what one writer has in one generation.
type GenerationUse struct {
	Key string `json:"key"`
	// Name is that of a member that has the key, if one does.
	Name  string `json:"name,omitempty"`
	Bytes int64  `json:"bytes"`
}

// GrowRequest starts a generation with more seats.
type GrowRequest struct {
	Seats int `json:"seats"`
}
