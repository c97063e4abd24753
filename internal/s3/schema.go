package s3

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strconv"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/fxamacker/cbor/v2"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// The catalog's keys. A bucket's name has no slash and a key has no zero byte,
// so each of these sorts as S3 lists it.

const (
	bucketPrefix    = "b"
	lifecyclePrefix = "l"
	// relockedKey names the generation in which all compliance locks have been made again.
	relockedKey = "g"
	// A task is work that a request has begun and that must be finished.
	taskPrefix      = "q"
	lockTaskPrefix  = taskPrefix + "l"
	partsTaskPrefix = taskPrefix + "p"
)

func objectPrefix(bucket string) string  { return "o" + bucket + "/" }
func versionPrefix(bucket string) string { return "v" + bucket + "/" }
func uploadPrefix(bucket string) string  { return "u" + bucket + "/" }
func partPrefix(uploadID string) string  { return "p" + uploadID + "/" }

func versionKey(bucket, key, id string) string { return versionPrefix(bucket) + key + "\x00" + id }
func uploadKey(bucket, key, id string) string  { return uploadPrefix(bucket) + key + "\x00" + id }

func partKey(uploadID string, number int32) string {
	return partPrefix(uploadID) + string(binary.BigEndian.AppendUint16(nil, uint16(number)))
}

func partNumber(key string) int32 { return int32(binary.BigEndian.Uint16([]byte(key[len(key)-2:]))) }

const (
	attributesVersion = 1
	// maxAttributesBytes holds 10,000 parts with the longest checksums.
	maxAttributesBytes = 2 << 20
)

// attributes is what the catalog says about a bucket, an object, an upload or a
// part. Each uses the fields that apply.
type attributes struct {
	Version uint `cbor:"v"`
	// Millis is the Unix time of the write.
	Millis int64 `cbor:"t"`
	// MD5 is that of the data, or with Parts that of their MD5s.
	MD5       []byte                  `cbor:"e,omitempty"`
	Algorithm types.ChecksumAlgorithm `cbor:"a,omitempty"`
	// Checksum is as S3 shows it: base64, and if Composite a count of parts.
	Checksum  string `cbor:"c,omitempty"`
	Composite bool   `cbor:"x,omitempty"`

	Headers  fields `cbor:"h,omitempty"`
	Metadata fields `cbor:"m,omitempty"`
	Tags     fields `cbor:"g,omitempty"`
	// Public means that the object's ACL is public-read.
	Public bool `cbor:"pub,omitempty"`

	// Upload is the id of the upload that made the object.
	Upload string `cbor:"u,omitempty"`
	Parts  []part `cbor:"p,omitempty"`
	// Class is the storage class that S3 shows, or "" for STANDARD.
	Class types.StorageClass `cbor:"sc,omitempty"`

	versionFields
	lockFields
	bucketFields
}

type part struct {
	_        struct{} `cbor:",toarray"`
	Size     int64
	MD5      []byte
	Checksum string
}

// fields holds bytes, because a header's value need not be UTF-8.
type fields map[cbor.ByteString]cbor.ByteString

func toFields(m map[string]string) fields {
	f := make(fields, len(m))
	for name, value := range m {
		f[cbor.ByteString(name)] = cbor.ByteString(value)
	}
	return f
}

func (f fields) strings() map[string]string {
	m := make(map[string]string, len(f))
	for name, value := range f {
		m[string(name)] = string(value)
	}
	return m
}

func (a attributes) encode() []byte {
	a.Version = attributesVersion
	return codec.Marshal(a)
}

func (a attributes) modified() time.Time { return time.UnixMilli(a.Millis).UTC() }

// now returns a copy that was written at this moment.
func (a attributes) now() attributes {
	a.Millis = time.Now().UnixMilli()
	return a
}

func (a attributes) etag() string {
	tag := hex.EncodeToString(a.MD5)
	if len(a.Parts) > 0 {
		tag += "-" + strconv.Itoa(len(a.Parts))
	}
	return `"` + tag + `"`
}

func (a attributes) checksumType() types.ChecksumType {
	switch {
	case a.Algorithm == "":
		return ""
	case a.Composite:
		return types.ChecksumTypeComposite
	}
	return types.ChecksumTypeFullObject
}

// item is an entry of the catalog, decoded.
type item struct {
	attributes
	data catalog.Data
}

// partsOrWhole takes an object that was written at once for its only part.
func (object item) partsOrWhole() []part {
	if len(object.Parts) > 0 {
		return object.Parts
	}
	return []part{{Size: object.data.Size(), MD5: object.MD5, Checksum: object.Checksum}}
}

// withDigest returns a copy with the MD5s and checksums of d.
func (a attributes) withDigest(d attributes) attributes {
	a.MD5, a.Algorithm, a.Checksum, a.Composite, a.Parts = d.MD5, d.Algorithm, d.Checksum, d.Composite, d.Parts
	return a
}

func decode(entry *catalog.Entry) (item, error) {
	a, err := codec.Unmarshal[attributes](entry.Meta, maxAttributesBytes)
	if err == nil {
		err = codec.CheckVersion(a.Version, attributesVersion)
	}
	if err == nil && len(a.Parts) > 0 {
		left := entry.Data.Size()
		for _, p := range a.Parts {
			if left -= p.Size; p.Size < 0 || left < 0 {
				err = fmt.Errorf("its parts exceed its %d bytes", entry.Data.Size())
				break
			}
		}
	}
	if err != nil {
		return item{}, fault.Invalid.Errorf("cannot read an entry of the S3 catalog: %w", err)
	}
	return item{a, entry.Data}, nil
}
