package daemon

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// Most of a busy node's heap is pooled buffers, which make no garbage. Go's
	// default would let garbage grow as large as they are; this is allowed instead.
	garbageBytes = 32 << 20
	// Within these bounds a tiny heap is not collected all the time, nor a huge one.
	minGCPercent, maxGCPercent = 15, 200
	// Badger makes garbage of every share that it writes. So after a tick in which busyBytes
	// were allocated, the heap may reach busyHeapBytes, if that is more.
	busyBytes, busyHeapBytes = 8 << 20, 160 << 20

	memoryTick = 250 * time.Millisecond
	// A node that allocates less than this in a tick is idle.
	idleBytes = 256 << 10
	// An idle node returns memory after this many ticks, then twice as many, and so
	// on, since buffers of a slow transfer may come free long after the last burst.
	idleTicks = 8
	// A process that holds less than this has too little to return for two collections.
	keptBytes = 64 << 20
)

// manageMemory tunes the collector for the whole process until ctx ends. It
// leaves the pacing alone if the user has set GOGC.
func manageMemory(ctx context.Context) {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"},
		{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"},
	}
	pace := os.Getenv("GOGC") == ""
	var idle idleness
	percent := 0
	ticker := time.NewTicker(memoryTick)
	defer ticker.Stop()
	for {
		metrics.Read(samples)
		busy := samples[1].Value.Uint64()-idle.allocated >= busyBytes
		if wanted := gcPercent(samples[0].Value.Uint64(), busy); pace && wanted != percent {
			percent = wanted
			debug.SetGCPercent(percent)
		}
		if idle.due(samples[1].Value.Uint64()) && samples[2].Value.Uint64()-samples[3].Value.Uint64() > keptBytes {
			runtime.GC() // a sync.Pool keeps its buffers through one collection
			debug.FreeOSMemory()
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func gcPercent(liveBytes uint64, busy bool) int {
	liveBytes = max(liveBytes, garbageBytes*100/maxGCPercent)
	if busy && liveBytes+garbageBytes < busyHeapBytes {
		return int(100 * (busyHeapBytes - liveBytes) / liveBytes)
	}
	return int(max(100*garbageBytes/liveBytes, minGCPercent))
}

// idleness tells when to return memory to the system.
type idleness struct {
	allocated uint64
	ticks     uint64
}

// due takes the bytes ever allocated, once a tick.
func (i *idleness) due(allocated uint64) bool {
	if i.ticks++; allocated-i.allocated >= idleBytes {
		i.ticks = 0
	}
	i.allocated = allocated
	return i.ticks >= idleTicks && i.ticks&(i.ticks-1) == 0
}
