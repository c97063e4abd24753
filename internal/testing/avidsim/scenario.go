package avidsim

import (
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// scenario is everything that decides a run. At most t seats may be Hostile or
// suffer a loss.
type scenario struct {
	Seed       uint64
	Code       encoding.Code
	Length     int
	writerPlan writerPlan
	Hostile    map[int]mischief
	Losses     []loss
	// ReadsAt holds the ticks at which a reader tries its luck.
	ReadsAt []int
	weather
	sabotage sabotage
}

// weather is what the network and the machines do to honest parties.
type weather struct {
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

// writerPlan says how the writer behaves. The zero value is honest.
type writerPlan struct {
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

// conduct is how a hostile seat answers. All but a silent one ack, vote and
// report done, though they store nothing.
type conduct int

const (
	// silent seats send nothing at all.
	silent conduct = iota
	// forgetful seats lack whatever they are asked for.
	forgetful
	// denying seats say that there is no such stripe.
	denying
	// slandering seats say that the stripe is invalid, and offer a proof.
	slandering
	// lying seats send false bytes.
	lying
	// erratic seats do any of that or tell the truth, vote at random, and forge receipts.
	erratic
)

// mischief says how a hostile seat behaves.
type mischief struct {
	conduct conduct
	// Snubs holds the seats that get none of its votes.
	Snubs avid.Seats
	// QuitsAt, if above 0, is when it falls silent for good.
	QuitsAt int
}

// loss wipes a seat's disk, or else flips a bit in one of its lines. The seat
// stays honest, and must end like any other.
type loss struct {
	Seat, At int
	Wipe     bool
	Axis     kzgfree.Axis
}

// sabotage breaks honest seats, to show that the checks notice.
type sabotage struct {
	// LoseFraudProofs makes seats discard them.
	LoseFraudProofs bool
	// LoseRightHalf makes seats lack the right-half elements of a spread.
	LoseRightHalf bool
	// VoteBeforeDisk reports writes as finished at once.
	VoteBeforeDisk bool
	// Thresholds, if set, changes those of the seats.
	Thresholds func(*avid.Thresholds)
}
