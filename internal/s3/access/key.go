// Package access says who may do what through the S3 API: what an access key allows,
// and what a bucket's policy allows to anyone. It does no I/O.
package access

import (
	"crypto/rand"
	"regexp"
	"slices"
	"time"

	"github.com/versity/versitygw/s3api/utils"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// Right is how much a key may do in its buckets. Each includes those before it.
type Right uint8

// The numbers are stored.
const (
	// Read changes nothing.
	Read Right = iota + 1
	// Append also adds objects under names that are not in use, and buckets.
	Append
	// Write also deletes, overwrites and configures.
	Write
	// Main also lifts governance locks and legal holds. Only the key in keys/ has it.
	Main
)

var rightNames = []string{Read: api.S3Read, Append: api.S3Append, Write: api.S3Write, Main: "main"}

func (r Right) String() string { return rightNames[r] }

const (
	keyVersion = 1
	// MaxKeys bounds the further keys of a writer, and maxBuckets those of a key.
	MaxKeys, maxBuckets = 1000, 100
	maxKeyBytes         = 16 << 10
)

var keyName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// Key is an access key. The zero Key may do nothing.
type Key struct {
	Version uint   `cbor:"v"`
	Name    string `cbor:"n"`
	ID      string `cbor:"i"`
	Secret  string `cbor:"s"`
	Right   Right  `cbor:"r"`
	// Buckets is empty for a key to all of them.
	Buckets []string `cbor:"b,omitempty"`
	// Millis is the Unix time at which it was made.
	Millis int64 `cbor:"t"`
}

// NewKey makes a key with a random id and secret.
func NewKey(r api.S3KeyRequest, now time.Time) (Key, error) {
	right := slices.Index(rightNames[:Main], r.Access)
	buckets := slices.Compact(slices.Sorted(slices.Values(r.Buckets)))
	switch {
	case !keyName.MatchString(r.Name):
		return Key{}, fault.Malformed.Errorf("%.70q is no name for a key: use up to 64 letters, digits, dots, dashes and underscores, and start with a letter or digit", r.Name)
	case right < int(Read):
		return Key{}, fault.Malformed.Errorf("a key's access is read, append or write, not %.20q", r.Access)
	case len(buckets) > maxBuckets:
		return Key{}, fault.TooLarge.Errorf("a key can name %d buckets: name none for all of them, or make a second key", maxBuckets)
	}
	for _, bucket := range buckets {
		if !utils.IsValidBucketName(bucket) {
			return Key{}, fault.Malformed.Errorf("%.70q is not a bucket's name: give each whole bucket by itself, without s3://, a path or a wildcard", bucket)
		}
	}
	// Some clients insist on the lengths that Amazon's keys have.
	return Key{
		Version: keyVersion, Name: r.Name, ID: "AV" + rand.Text()[:18], Secret: (rand.Text() + rand.Text())[:40],
		Right: Right(right), Buckets: buckets, Millis: now.UnixMilli(),
	}, nil
}

// Reaches reports whether the key is one to that bucket.
func (k Key) Reaches(bucket string) bool {
	return k.Right >= Read && (len(k.Buckets) == 0 || slices.Contains(k.Buckets, bucket))
}

// Describe returns all but the secret.
func (k Key) Describe() api.S3Key {
	return api.S3Key{
		Name: k.Name, AccessKey: k.ID, Access: k.Right.String(),
		Buckets: append([]string{}, k.Buckets...), Created: time.UnixMilli(k.Millis).UTC(),
	}
}

// Encode returns the key as it is stored.
func (k Key) Encode() []byte { return codec.Marshal(k) }

// DecodeKey reads a stored key.
func DecodeKey(stored []byte) (Key, error) {
	k, err := codec.Unmarshal[Key](stored, maxKeyBytes)
	if err == nil {
		err = codec.CheckVersion(k.Version, keyVersion)
	}
	if err == nil && (k.Right < Read || k.Right > Write) {
		err = fault.Invalid.Errorf("it has the unknown right %d", uint8(k.Right))
	}
	if err != nil {
		return Key{}, fault.Invalid.Errorf("cannot read an access key in the S3 catalog: %w", err)
	}
	return k, nil
}
