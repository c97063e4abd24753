package object

import "time"

// These decide CIDs: changing one is a new format version.
const (
	// maxFanOut keeps an index under 200 KB. One level then spans 32 GiB.
	maxFanOut = 4096
	// Files from this size on are objects of their own; smaller ones are packed.
	ownObjectBytes = 1 << 20
	// Where full stripes are larger than maxPackBytes, packs have packBytes, so
	// that a tree can fill a pack and a large file's stripe at once.
	maxPackBytes, packBytes = 16 << 20, 8 << 20
	// Listings lie in short stripes, because the first read of a stripe fetches
	// all of it and a lookup should fetch little.
	listingStripeBytes = 256 << 10
	// A page of a listing ends with the entry that takes it past this.
	pageBytes = 48 << 10
)

// These bound what a writer can make a reader do.
const (
	// Two levels are enough for maxStripes; the rest is room to grow.
	maxHeight = 4
	// maxSize keeps every sum of lengths far from overflow.
	maxSize = 1 << 56
	// A walk remembers each stripe. So many hold 64 TiB at the least.
	maxStripes = 1 << 23
	// maxListBytes bounds an index, a directory's root and a stripe of its table.
	maxListBytes = 256 << 10
	// maxPageBytes has room for pageBytes and one entry with the longest names.
	maxPageBytes = 64 << 10
	// Even with the longest paths, so many levels list billions of entries.
	maxPageHeight = 10
)

// These bound memory and waiting.
const (
	// DefaultMemory holds eight stripes of a small group, and the express lane.
	DefaultMemory = 72 << 20
	// Requests up to expressBytes have a lane of their own, so that they never
	// queue behind stripes.
	expressBytes, expressLaneBytes = 2 << 20, 6 << 20
	// A transfer may hold this much outside the budget while it waits for its
	// client. Counting it would let idle clients starve everyone.
	allowanceBytes = 256 << 10
	// Eight stripes in flight keep a link with 50 ms round trips busy.
	maxInFlight = 8
	// A reader that others wait for must use a fetched stripe within this time.
	holdTime = 250 * time.Millisecond
	// DefaultWait is how long a new transfer queues for memory.
	DefaultWait = 20 * time.Second
	// One that has begun queues so many times as long: failing it wastes its work.
	begunWaitFactor = 30
	// Each of the service's caches holds this much.
	cacheBytes = 2 << 20
	// A walk has so many requests under way.
	walkWidth = 32
)

const (
	// MaxEncryptedName bounds the name of an encrypted pin in bytes, so that its
	// ciphertext fits stripe.MaxName.
	MaxEncryptedName = 800
)
