package s3

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// A version's id has two parts. The first orders the versions of a key, newest first. The second
// is a digest of all that never changes about the version: its bucket, key, date, size, MD5s and
// metadata. So whoever steals the keys can add versions, but none that passes for another.

const (
	nullID = "null"
	// An id is in hexadecimal.
	orderDigits, digestDigits = 16, 32
)

// versionFields are the attributes of a version. In a bucket that has never had versioning
// they are not stored.
type versionFields struct {
	ID string `cbor:"vi,omitempty"`
	// Null marks a version that was written without versioning, and that S3 calls "null".
	Null bool `cbor:"vn,omitempty"`
	// Disputed takes that name away, where recovery has found several with a claim to it.
	Disputed bool `cbor:"vx,omitempty"`
	Marker   bool `cbor:"vm,omitempty"`
	// Since is the Unix time in milliseconds at which it stopped being the latest, or 0.
	Since int64 `cbor:"vs,omitempty"`
}

// version is an object or a delete marker, under one key of a bucket.
type version struct {
	item
	bucket, key string
	// at is its key in the catalog, or "" if it is not stored yet.
	at string
}

func (v version) isNull() bool { return v.Null && !v.Disputed }

// shownID is what clients call the version.
func (v version) shownID() string {
	if v.isNull() {
		return nullID
	}
	return v.ID
}

func isVersionID(id string) bool {
	return len(id) == orderDigits+digestDigits && strings.Trim(id, "0123456789abcdef") == ""
}

func checkVersionID(id string) error {
	if id != "" && id != nullID && !isVersionID(id) {
		return invalidArgument("%.100q is not a version id: list the bucket's versions to find one", id)
	}
	return nil
}

func (v version) order() uint64 {
	inverted, _ := strconv.ParseUint(v.ID[:orderDigits], 16, 64) // every id has been checked
	return math.MaxUint64 - inverted
}

// content returns the attributes that never change. They do not say where the data lies or in
// which class, so storing it anew keeps the id.
func (a attributes) content() attributes {
	return attributes{
		Millis: a.Millis, MD5: a.MD5, Algorithm: a.Algorithm, Checksum: a.Checksum, Composite: a.Composite,
		Headers: a.Headers, Metadata: a.Metadata, Parts: a.Parts, versionFields: versionFields{Null: a.Null, Marker: a.Marker},
	}
}

func (v version) idAt(order uint64) string {
	digest := sha256.Sum256(codec.Marshal(struct {
		_           struct{} `cbor:",toarray"`
		Bucket, Key []byte
		Order       uint64
		Size        int64
		Content     []byte
	}{Bucket: []byte(v.bucket), Key: []byte(v.key), Order: order, Size: v.data.Size(), Content: v.content().encode()}))
	return fmt.Sprintf("%016x", math.MaxUint64-order) + hex.EncodeToString(digest[:digestDigits/2])
}

// genuine reports whether the version is the one that its id was made for. That covers the
// MD5s of the data, and not the data itself.
func (v version) genuine() bool { return v.ID == v.idAt(v.order()) }

func orderAt(millis int64) uint64 { return uint64(max(0, millis)) * uint64(time.Millisecond) }

// decodeVersion takes an entry under objectPrefix or versionPrefix.
func decodeVersion(entry *catalog.Entry) (version, error) {
	it, err := decode(entry)
	if err != nil {
		return version{}, err
	}
	v := version{item: it, at: entry.Key}
	bucket, name, _ := strings.Cut(entry.Key[1:], "/")
	v.bucket = bucket
	v.key, _, _ = strings.Cut(name, "\x00")
	current := v.at == objectPrefix(v.bucket)+v.key && !v.Marker
	if current && v.ID == "" {
		v.Null = true
		v.ID = v.idAt(orderAt(v.Millis))
	}
	if !isVersionID(v.ID) || !current && v.at != versionKey(v.bucket, v.key, v.ID) {
		return version{}, fault.Invalid.Errorf("cannot read an entry of the S3 catalog: a version is out of place")
	}
	return v, nil
}
