package repair

import (
	"testing"
	"time"
)

func TestRetentionsThatKeepEndingDoNotKeepASweepRunning(t *testing.T) {
	now := time.Now()
	resting, rested := remains{next: now.Unix(), rested: now.Add(24 * time.Hour)}, remains{next: now.Unix(), rested: now}
	if resting.due(now, false) {
		t.Error("a long sweep is followed by the next at once")
	}
	if !resting.due(now, true) || !rested.due(now, false) {
		t.Error("a retention that has ended waits, at a gc or after the rest")
	}
	if rested.due(now.Add(-time.Second), true) {
		t.Error("a sweep is due before the retention ends")
	}
}
