package catalog

import "time"

// Limits of the format. A reader refuses what exceeds them.
const (
	// maxKey has room for a bucket's name, an S3 key and an upload's id.
	maxKey = 2 << 10
	// maxExtents lets each of 10,000 parts straddle two blobs.
	maxExtents = 20_000
	// maxChangeBytes bounds a record with its inline data, and a frame of a run.
	// With room to spare, it fits the smallest stripe of any code.
	maxChangeBytes = 4 << 20
	// maxEncodedBytes adds a record's links and its list of runs.
	maxEncodedBytes = maxChangeBytes + 64<<10
	// maxLogRecords is reached only if checkpoints keep failing. Writes then stop,
	// so that the catalog can always be loaded.
	maxLogRecords = 1 << 16
	// maxRuns is ample: each run has at most half the entries of the one before.
	maxRuns = 64

	// These exceed what a change and an extent add to a record beside their key
	// and metadata. They also keep every array within codec.MaxItems.
	changeBytes = 64
	extentBytes = 128
)

// MaxInline is the size up to which data travels in the stripe of its log
// record. That saves a pin, and the writer holds it in memory meanwhile.
const MaxInline = 256 << 10

// tuning holds what tests shrink, to reach every path with little data.
type tuning struct {
	// inlineBytes is at most MaxInline.
	inlineBytes int64
	// batchBytes closes a batch and a frame. A first read of any object in a pack
	// fetches the whole pack.
	batchBytes int
	// A checkpoint starts when the log has this many records, changes or bytes, all of
	// which a start has to read. Memory holds the changes.
	logRecords, logChanges int
	logBytes               int64
	// blockBytes is what a look-up reads of each run's table.
	blockBytes int
	// wasteBytes is the least that rewriting a pack must free.
	wasteBytes int64
	// A catalog with this much data keeps a reserve for deletions.
	reserveFromBytes int64
	// A piece of it has room for a batch of 1,000 deletions of usual keys.
	pieceBytes int64
	// A copy that keeps failing after this many bytes is tried less often.
	setbackBytes int64
	// tidyEvery spaces the passes that look at every key or pack.
	tidyEvery time.Duration
	// retryAfter is the first pause after a failure to load.
	retryAfter time.Duration
}

var defaults = tuning{
	inlineBytes:      MaxInline,
	batchBytes:       2 << 20,
	logRecords:       256,
	logChanges:       16 << 10,
	blockBytes:       4 << 10,
	logBytes:         32 << 20,
	wasteBytes:       4 << 10,
	reserveFromBytes: 4 << 20,
	pieceBytes:       256 << 10,
	setbackBytes:     64 << 20,
	tidyEvery:        time.Minute,
	retryAfter:       50 * time.Millisecond,
}

const (
	// parallelCalls bounds the reads of a start, and the unpins, that are in flight.
	parallelCalls = 16
	// maxRetryPause bounds how long a gateway lags behind a swarm that returns.
	maxRetryPause = 2 * time.Second
	// sweepEvery catches pins that a replaced gateway sealed after this one started.
	sweepEvery = 24 * time.Hour
	// idleWasteBytes of dead data in the log are worth a checkpoint of their own.
	idleWasteBytes = 1 << 20
	// A reader has this many extents open at most, and opens none that starts
	// further on than about two stripes.
	aheadExtents = 3
	aheadBytes   = 16 << 20
	// copyBytes is what a slow client can make a reader sit on.
	copyBytes = 256 << 10
	// The reserve has several pieces, because other writes may take the room that
	// one leaves.
	reservePieces = 4
	// Updates wait for the checkpoint once the log has this many times logChanges.
	maxLogBacklog = 8
	// One pass of repacking holds the keys of about this many extents.
	maxRepackExtents = 100_000
	// In the background, looking at every key takes at most one part in this many of the time.
	scanShare = 50
	// One step of a conversion copies objects of up to stepBytes together, or up to longStepBytes of
	// a single one. The second bounds what a crash undoes, and yet spares an object of 10,000 parts
	// the rewriting of its entry for each.
	stepBytes, longStepBytes = 4 << 20, 1 << 30
	// stepBlobs bounds the blobs of one step.
	stepBlobs = 256
	// The copies that are under way have at most copyingBytes in memory.
	copyingBytes = 16 << 20
	// paceBytes is the most that a limited conversion does in a burst.
	paceBytes = 1 << 20
	// Such a copy waits a second for each wastedPerSecond bytes that it had read, up to maxSetback.
	wastedPerSecond, maxSetback = 1 << 20, 24 * time.Hour
	// maxGather bounds the wait for writers that are expected to return.
	maxGather = 100 * time.Millisecond
)
