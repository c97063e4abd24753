package config

import "github.com/avidp2p/avidp2p/internal/sign"

// SwarmID is the 32 bytes that name a swarm.
type SwarmID = sign.SwarmID
