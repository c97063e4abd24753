package auth

// The file is written whole at each change, so these bound the cost of one.
const (
	maxTokens = 256
	maxShares = 4096
	// A token's name is a label for people.
	maxNameBytes = 64
)
