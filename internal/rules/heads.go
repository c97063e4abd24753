package rules

import "github.com/avidp2p/avidp2p/internal/record"

// A gateway claims a term at a quorum before it commits, and each commit goes to a quorum
// too. A seat answers either with the highest claim and the latest value on its disk. Any
// two quorums share an honest seat, so a commit either reaches that seat before a later
// claim, whose gateway then sees the value, or after it, and is then shown the claim.

// Outbid returns a term later than own that a seat has shown. One signed record is proof.
func Outbid(own record.Term, held []Head) (record.Term, bool) {
	for _, head := range held {
		if later := head.Body().Term; later.Compare(own) > 0 {
			return later, true
		}
	}
	return record.Term{}, false
}

// Latest returns the value that a term starts from, given all that a quorum has answered
// to its claim. It returns false if the head has never had one.
func Latest(held []Head) (latest record.Head, found bool) {
	for _, head := range held {
		if body := head.Body(); body.Sequence > 0 && body.After(latest) {
			latest, found = body, true
		}
	}
	return latest, found
}
