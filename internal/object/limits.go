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
	// Listings lie in short stripes, because the first read of someone else's stripe
	// fetches all of it and a lookup should fetch little.
	listingStripeBytes = 256 << 10
	// A page of a listing ends with the entry that takes it past this.
	pageBytes = 48 << 10
	// An entry counts as so much memory beside its names, and a folder as twice that.
	entryBytes = 192
	// Whenever an upload's entries have grown by this much, the folders that it
	// has left are written.
	dirFlushBytes = 16 << 20
)

// defaultGamma is what encoding.Choose takes a gamma of 0 for.
const defaultGamma = 1.8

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
	// No entry is shorter, so the length of a listing bounds how many it has.
	minEntryBytes = 14
	// Times lie in the years 1 to 9999, which JSON can express.
	minSeconds, maxSeconds = -62135596800, 253402300799
)

// These bound memory and waiting.
const (
	// defaultMemory holds eight stripes of a small group, and the express lane.
	defaultMemory = 72 << 20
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
	// An upload that others wait for must fill this part of a stripe in holdTime.
	slowFillShare = 16
	// An upload reads so much at a time.
	copyBytes = 128 << 10
	// defaultWait is how long a new transfer queues for memory.
	defaultWait = 20 * time.Second
	// One that has begun queues so many times as long: failing it wastes its work.
	begunWaitFactor = 30
	// Each of the service's caches holds this much.
	cacheBytes = 2 << 20
	// A client that reads in sequence gets this much ahead, and all such clients four times
	// as much, beside the budget. It is dropped if the client pauses for prefetchLife.
	prefetchBytes, allPrefetchBytes = 4 << 20, 16 << 20
	prefetchLife                    = 30 * time.Second
	// So many of the latest ranges may turn out to begin a sequence.
	maxSequences = 64
	// The encrypted chunks at a range's ends are fetched whole if the range is longer than
	// maxExactBytes, or if that adds no more than minSpareBytes.
	maxExactBytes, minSpareBytes = 1 << 20, 4 << 10
	// A listing or a table up to this size is fetched at once.
	shortListBytes = 8 << 10
	// A copy in another code fetches this much ahead, beside the budget.
	recodeBytes = 24 << 20
	// An index or a page of the gateway's own is read in parts if it is longer than this.
	wholeListBytes = 13 << 10
	// Such a part of an index has so many children. A page is halved by a look at probeBytes.
	windowChildren, probeBytes = 64, 1 << 10
	// A conversion remembers the copies of so many files, in about 50 MB.
	maxCopiedBlobs = 1 << 18
	// A conversion waits so long for the downloads of an object that it is about to unpin.
	readerWait = 10 * time.Minute
	// A walk has so many requests under way.
	walkWidth = 32
	// All uploads together hold this much of entries: a million in one folder.
	dirBuilderBytes = 224 << 20
	// A tar stream is planned in batches of this much of entries. Those that jump
	// about in their packs share sortingBytes more.
	batchBytes, sortingBytes = 512 << 10, 32 << 20
	// All restores together say what they have in this much: two of the largest.
	havesBytes = 96 << 20
	// Reading across a gap in the pack costs less than fetching an element twice.
	maxGapBytes = 1 << 20
	// A tar stream opens large files ahead up to this size in all.
	aheadBytes = 16 << 20
	// A frugal read fetches ahead by this part of the object.
	frugalShare = 12
	// A partial tar stream remembers so many lost stripes. It reads in order, and so
	// needs only the latest.
	rememberedLosses = 1024
	// A page of List ends early if its names are longer than this in all.
	maxListingBytes = 256 << 10
	// maxEncryptedName bounds the name of an encrypted pin in bytes, so that its
	// ciphertext fits stripe.MaxName.
	maxEncryptedName = 800
	// maxListing bounds the entries in one page of List.
	maxListing = 1000
	// One page of Find looks at so many entries, which is about a megabyte of listing.
	maxSearched = 20_000
)

// These bound uploads in pieces.
const (
	// Beyond so many drafts in memory, the one that has been idle longest is given up.
	maxDrafts = 256
	// A draft tells so many clients apart.
	maxRuns = 64
	// A draft that is in use gets a note this often, so that it does not expire.
	draftTouchGap = time.Hour
	// maxLabelBytes bounds a stamp, and the name of a run.
	maxLabelBytes = 128
	// A note has an age header, a stamp and a hash.
	maxNoteBytes = 1 << 10
	// A line of a manifest has room for the longest path and target, in base64.
	maxItemBytes = 16 << 10
	// maxDigestsBytes is enough for maxStripes files.
	maxDigestsBytes = maxStripes * (recordBytes + hashBytes)
)
