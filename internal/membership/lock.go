package membership

// slowLock is a lock that may be held across a call or a sleep. Waiting for a
// sync.Mutex there would stop the clock of a simulation.
type slowLock chan struct{}

func newSlowLock() slowLock { return make(slowLock, 1) }

func (l slowLock) Lock()   { l <- struct{}{} }
func (l slowLock) Unlock() { <-l }
