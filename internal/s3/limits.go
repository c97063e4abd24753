package s3

import "time"

// The limits of S3 itself, which clients plan by.
const (
	maxBucketBytes = 63
	maxKeyBytes    = 1024
	maxPutBytes    = 5 << 30
	minPartBytes   = 5 << 20
	maxParts       = 10_000
	maxDeletes     = 1000
	maxTags        = 10

	maxRules         = 1000
	maxRuleID        = 255
	maxKeptVersions  = 100
	maxRetentionDays = 36_500
	maxCORSRules     = 100
	// maxSettingBytes bounds the CORS rules of a bucket, and its tags.
	maxSettingBytes = 64 << 10
)

// What a client can make the gateway hold.
const (
	// maxRequests, times catalog.MaxInline, bounds the small bodies in memory.
	maxRequests = 512
	// maxConnections leaves room for idle ones, and for downloads under way.
	maxConnections = 2048
	// maxHeaderBytes holds a key and a copy source, both escaped, and 2 KiB of metadata.
	maxHeaderBytes = 16 << 10
	// maxXMLBytes holds 10,000 parts with the longest checksums.
	maxXMLBytes = 4 << 20
	// maxHostNames is how many names outside the settings are remembered, of each kind.
	maxHostNames = 256

	// stallTimeout is how long a client may take over its headers, or an XML body,
	// and how long it may send or take nothing of an object.
	stallTimeout = time.Minute
	// idleTimeout outlasts that of common clients, so that they hang up first.
	idleTimeout = 2 * time.Minute
	// drainTimeout is spent on discarding the body of a refused request. Many
	// clients read no answer before they have sent it all.
	drainTimeout = 2 * time.Second
	// acceptPause is the wait for a free file descriptor.
	acceptPause = 50 * time.Millisecond
	// closeTimeout is what requests in flight get when the gateway stops.
	closeTimeout = 5 * time.Second
)

// Versions, locks and lifecycle rules.
const (
	// maxLifecycleBytes bounds a bucket's rules, which are read for each answer about an object.
	maxLifecycleBytes = 256 << 10
	// A call on many keys starts another transaction after transactionBytes. It counts
	// entryBytes for each change and each extent, as the catalog does at most.
	transactionBytes, entryBytes = 2 << 20, 128
	// An upload with more than manyParts parts is completed in two transactions, if the version
	// that it displaces may have as many.
	manyParts = 1000
	// Lifecycle rules search so many versions in one snapshot, and remove so many of a key at once.
	searchedAtOnce, expiriesAtOnce = 10_000, 500
	// Upkeep pauses for upkeepEvery, or for upkeepPauses times as long as its last pass took.
	upkeepEvery, upkeepPauses = time.Minute, 50
	// maxVersionBytes, counted in that way, holds the largest version that requests can make, and
	// fits a transaction together with inline data.
	maxVersionBytes = 3800 << 10
	// gc spends at most collectTransitions on moving objects to other classes.
	collectTransitions = 30 * time.Second
	// The gateway looks for a new generation every convertEvery. After failures it waits ever longer,
	// up to maxConvertPause.
	convertEvery, maxConvertPause = 500 * time.Millisecond, 5 * time.Minute
	// locksAtOnce are read or made side by side.
	locksAtOnce = 16
	// An export keeps a version of up to exportedInMemory bytes in memory while it checks it, and one
	// of up to exportedOnDisk in a file.
	exportedInMemory, exportedOnDisk = 2 << 20, 1 << 30
	// shownFailures bounds the messages in the report of a recovery.
	shownFailures = 10
)

// MD5 runs beside a large upload, and may lag this many chunks behind it.
const (
	hashChunkBytes = 128 << 10
	hashChunks     = 3
)

// While the node's line is congested.
const (
	// heartbeatInterval is well within the minute for which the AWS CLI waits.
	heartbeatInterval = 15 * time.Second
	// Bodies that wait in memory, each and in all: the ten parts that it sends at once.
	maxReadAheadBytes, allReadAheadBytes = 17 << 20, 96 << 20
	// dripBytes of a download are held back, which lasts for an hour of heartbeats.
	dripBytes = 240
)
