package gateway

import "time"

// What a client can make the gateway hold. No limit is on a transfer's total
// time, since an object may be of any size.
const (
	// Room for a 4 KiB path, percent-encoded, beside a browser's headers.
	maxHeaderBytes = 32 << 10
	// Each connection costs a file descriptor and two goroutines. Further ones get
	// a 503, up to as many again, and beyond that are closed unanswered.
	maxConnections = 1024
	// Each range may cost the fetch of a whole stripe.
	maxRanges = 64
	// A JSON request carries a few names and numbers.
	maxJSONBytes = 16 << 10
	// A conversion tells its progress this often, and repeats it after maxSilence.
	progressInterval, maxSilence = 250 * time.Millisecond, 10 * time.Second
	// All that a form has before its file, or after it, is a few options.
	maxFormBytes = 32 << 10
	// The multipart parser reads 4 KiB at a time, too little for a system call.
	formBufferBytes = 128 << 10
	// One page of a listing, which is built in memory.
	maxPage = 1000

	// A client sends its header at once.
	headerTimeout = 15 * time.Second
	// A kept-alive connection that nobody uses gives its place back.
	keepAliveTimeout = 2 * time.Minute
	// A transfer that moves no byte for this long gives its buffers back. It is
	// generous because a producer such as tar or pg_dump may pause.
	stallTimeout = 5 * time.Minute
	// Some clients read no reply until they have sent everything, so the rest of a
	// refused upload is read and dropped for this long.
	lingerTimeout = 30 * time.Second
	// At shutdown, small requests finish, and the rest are then told to try again.
	// Together these stay well within a service manager's patience.
	shutdownGrace   = 3 * time.Second
	farewellTimeout = time.Second
	// Long enough to click a link and resume the download, short enough that one
	// left in a browser's history is worthless.
	linkLifetime = 10 * time.Minute
	// A shared link that names no expiry outlasts a friend's busy week.
	defaultShareExpiry = "7d"
	// The name that is asked for a shared link is a file's.
	maxSharedName = 255
	// What a 503 advises: about the time a restarted node needs.
	retryAfterSeconds = 5
)
