package wire

import (
	"fmt"

	"github.com/avidp2p/avidp2p/internal/codec"
)

// A vote takes 70 bytes.
const maxGossipBytes = 64 + 72*MaxBatch

// ParseGossip returns the votes in a gossip message.
func ParseGossip(data []byte) ([]Vote, error) {
	message, err := codec.Unmarshal[Gossip](data, maxGossipBytes)
	if err != nil {
		return nil, err
	}
	if err := codec.CheckVersion(message.Version, GossipVersion); err != nil {
		return nil, err
	}
	if len(message.Votes) > MaxBatch {
		return nil, fmt.Errorf("%d votes are over the limit of %d", len(message.Votes), MaxBatch)
	}
	return message.Votes, nil
}
