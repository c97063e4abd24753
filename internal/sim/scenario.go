package sim

import (
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/forge"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Scenario is everything that decides a run. At most t seats may be Hostile or
// suffer a Loss.
type Scenario struct {
	Seed    uint64
	Code    encoding.Code
	Length  int
	Writer  Writer
	Hostile map[int]Mischief
	Losses  []Loss
	// ReadsAt holds the ticks at which a reader tries its luck.
	ReadsAt []int
	Weather
	Sabotage Sabotage
}

// Weather is what the network and the machines do to honest parties.
type Weather struct {
	// Calm makes every delay one tick and every order that of the seats, for a
	// transcript that is easy to follow.
	Calm bool
	// NoGossip drops every gossiped vote, even after HealAt.
	NoGossip bool
	// HealAt ends the storm, and with it all that follows.
	HealAt int
	// Shunned seats hear nothing from the writer. CutOff seats hear nothing at all.
	Shunned, CutOff avid.Seats
	// These are percentages: of messages, and for Restart of a seat's steps.
	Drop, Repeat, Straggle, Restart int
}

// Writer says how the writer behaves. The zero value is honest.
type Writer struct {
	Hostile bool
	// Flaw, if set, makes the stripe invalid around the seat Victim.
	Flaw   forge.Flaw
	Victim int
	// NoShare and NoSpread hold the seats that it sends no such message.
	NoShare, NoSpread avid.Seats
	// Garble is the percentage of its messages that are false.
	Garble int
	// Messages is how many it sends before it stops.
	Messages int
}

// Conduct is how a hostile seat answers. All but a Silent one ack, vote and
// report done, though they store nothing.
type Conduct int

const (
	// Silent seats send nothing at all.
	Silent Conduct = iota
	// Forgetful seats lack whatever they are asked for.
	Forgetful
	// Denying seats say that there is no such stripe.
	Denying
	// Slandering seats say that the stripe is invalid, and offer a proof.
	Slandering
	// Lying seats send false bytes.
	Lying
	// Erratic seats do any of that or tell the truth, vote at random, and forge receipts.
	Erratic
)

// Mischief says how a hostile seat behaves.
type Mischief struct {
	Conduct Conduct
	// Snubs holds the seats that get none of its votes.
	Snubs avid.Seats
	// QuitsAt, if above 0, is when it falls silent for good.
	QuitsAt int
}

// Loss wipes a seat's disk, or else flips a bit in one of its lines. The seat
// stays honest, and must end like any other.
type Loss struct {
	Seat, At int
	Wipe     bool
	Axis     kzgfree.Axis
}

// Sabotage breaks honest seats, to show that the checks notice.
type Sabotage struct {
	// LoseFraudProofs makes seats discard them.
	LoseFraudProofs bool
	// LoseRightHalf makes seats lack the right-half elements of a spread.
	LoseRightHalf bool
	// VoteBeforeDisk reports writes as finished at once.
	VoteBeforeDisk bool
	// Thresholds, if set, changes those of the seats.
	Thresholds func(*avid.Thresholds)
}
