package health

// Standing is what one seat's audits have shown of a peer. The zero value is a clean one.
//
// A miss counts even if the peer has the share when it is asked again. Otherwise a seat could
// throw its shares away, and fetch from the others only those that it is asked for. But no single
// round is enough to accuse, since a sound disk also has an accident now and then.
type Standing struct {
	doubt   int
	accused bool
}

// Doubt is counted in points. Misses in more than about one sample of a hundred add up.
const (
	missPoints, maxMissesCounted = 2, 2
	cleanRoundPoints             = 1
	accusingPoints, maxPoints    = 5, 8
)

// After returns the standing after a round of audits with so many misses. An accusation stands
// until all doubt is gone, so that it does not come and go with the luck of the draw.
func (s Standing) After(misses int) Standing {
	if misses == 0 {
		s.doubt = max(s.doubt-cleanRoundPoints, 0)
	} else {
		s.doubt = min(s.doubt+missPoints*min(misses, maxMissesCounted), maxPoints)
	}
	s.accused = s.doubt >= accusingPoints || s.accused && s.doubt > 0
	return s
}

// Doubted reports whether the peer has missed lately, and so is worth a closer look.
func (s Standing) Doubted() bool { return s.doubt > 0 }

// Accused reports whether the seat finds the peer failing.
func (s Standing) Accused() bool { return s.accused }
