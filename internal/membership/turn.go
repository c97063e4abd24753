package membership

// turn is a lock that may be held across a call or a sleep. Waiting for a
// sync.Mutex there would stop the clock of a simulation.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) Lock()   { t <- struct{}{} }
func (t turn) Unlock() { <-t }
