package daemon

import "testing"

func TestOnlyASmallBusyHeapGetsMoreRoom(t *testing.T) {
	goal := func(live uint64, busy bool) uint64 { return live + live*uint64(gcPercent(live, busy))/100 }
	for live := uint64(0); live < 200<<20; live += 1 << 20 {
		idle, busy := goal(live, false), goal(live, true)
		if idle > live+garbageBytes || busy < idle || busy > max(busyHeapBytes, idle) {
			t.Fatalf("with %d MiB live, the heap may reach %d MiB, or %d when busy", live>>20, idle>>20, busy>>20)
		}
	}
	if busy := goal(32<<20, true); busy != busyHeapBytes {
		t.Errorf("a busy heap of 32 MiB may reach %d MiB", busy>>20)
	}
}
