package alert

import (
	"time"

	"github.com/avidp2p/avidp2p/api"
)

const (
	// A change is told once it has lasted this long. Seats catch up for a moment after every move.
	settleTime, rebuildSettleTime = 3 * time.Second, 15 * time.Second
	// Each time that a concern has been told as over, it must last twice as long to be told again,
	// and be gone four times as long. So a node that comes and goes is soon told as down, and stays so.
	maxOnsetTime, maxEndTime = 5 * time.Minute, 30 * time.Minute
	maxRelapses              = 8
	// A concern that has been gone this long starts afresh.
	relapseMemory = 2 * time.Hour
)

// topic tells one concern from another. Its text may change without that being news.
type topic struct {
	Kind string `json:"kind"`
	Node string `json:"node,omitempty"`
}

// story is the course of one topic.
type story struct {
	present bool
	since   time.Time
	// told is whether the last alert had it.
	told     bool
	relapses int
}

// news decides when an alert is due. It does no I/O and reads no clock.
type news struct{ stories map[topic]*story }

func newNews(told []topic) *news {
	n := &news{stories: map[topic]*story{}}
	for _, t := range told {
		n.stories[t] = &story{present: true, told: true}
	}
	return n
}

func topicsOf(concerns []api.Concern) []topic {
	topics := []topic{}
	for _, c := range concerns {
		topics = append(topics, topic{c.Kind, c.Node})
	}
	return topics
}

// upon takes the present concerns. It reports whether they have changed, and whether to tell them.
func (n *news) upon(concerns []api.Concern, now time.Time) (changed, tell bool) {
	present := map[topic]bool{}
	for _, t := range topicsOf(concerns) {
		if present[t] = true; n.stories[t] == nil {
			n.stories[t] = &story{}
		}
	}
	var began, ended, beginning bool
	for t, s := range n.stories {
		if s.present != present[t] {
			s.present, s.since, changed = present[t], now, true
		}
		switch age := now.Sub(s.since); {
		case s.present && !s.told && age >= s.onsetTime(t):
			began = true
		case s.present && !s.told:
			beginning = true
		case !s.present && s.told:
			ended = ended || age >= min(settleTime<<(2*s.relapses), maxEndTime)
		case !s.present && age >= relapseMemory:
			delete(n.stories, t)
		}
	}
	// A node that returns is catching up at first. Its return is told once that is over, or has lasted.
	if tell = began || ended && !beginning; tell {
		for _, s := range n.stories {
			if s.told && !s.present {
				s.relapses = min(s.relapses+1, maxRelapses)
			}
			s.told = s.present
		}
	}
	return changed, tell
}

func (s *story) onsetTime(t topic) time.Duration {
	if t.Kind == api.ConcernRebuilding {
		return min(rebuildSettleTime<<s.relapses, maxOnsetTime)
	}
	return min(settleTime<<s.relapses, maxOnsetTime)
}
