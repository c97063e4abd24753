package catalog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	version = 1
	// Records have newestVersion from that format level of the swarm on. Their form is the same,
	// but the entries may mean what a gateway that reads only version 1 would not honour.
	newestVersion = 2
	magic         = "avs3"
	// A log stripe starts with the magic, the version, its salt and the length of
	// its inline data.
	prefixSize = len(magic) + 1 + saltSize + 4
)

var errWrongKey = errors.New("this gateway's encryption key does not open it: restore the keys/ that wrote these buckets")

// place says where a blob is and how to decrypt it.
type place struct {
	_    struct{} `cbor:",toarray"`
	Pin  avid.PinID
	Root kzgfree.CID
	Size int64
	Salt []byte // nil if it is not encrypted
	// Pack marks a blob that holds the data of many entries: a log stripe, or a copy of some.
	Pack bool
	// Generation is the swarm's when the blob was begun, so no stripe of it lies in an older one.
	// It is stored beside a list of places, whose own form is fixed.
	Generation int `cbor:"-"`
}

// generations has a byte for each place of a list, or none if all would be zero.
type generations []byte

func generationsOf(places []place) (all generations) {
	for i, p := range places {
		if p.Generation > 0 {
			if all == nil {
				all = make(generations, len(places))
			}
			all[i] = byte(p.Generation) // each has more seats than the last, so there are few
		}
	}
	return all
}

func (all generations) fit(places []place) bool { return len(all) == 0 || len(all) == len(places) }

// into gives the places their generations, which must fit.
func (all generations) into(places []place) {
	for i, generation := range all {
		places[i].Generation = int(generation)
	}
}

func (p place) valid() bool { return p.Size > 0 && (len(p.Salt) == saltSize || len(p.Salt) == 0) }

// record is one step of the log.
type record struct {
	Version uint       `cbor:"v"`
	Seq     uint64     `cbor:"seq"`
	Pin     avid.PinID `cbor:"pin"`
	// First is the oldest record that the latest checkpoint does not cover.
	First uint64 `cbor:"first"`
	// Links names the records that linked(Seq, First) numbers.
	Links []kzgfree.CID `cbor:"links,omitempty"`
	// Checkpoint is set in the record that raises First.
	Checkpoint *checkpoint `cbor:"checkpoint,omitempty"`
	// Generation is that of the record's own stripe, and RunGenerations those of the checkpoint's runs.
	Generation     uint8       `cbor:"gen,omitempty"`
	RunGenerations generations `cbor:"rungens,omitempty"`
	changeSet
}

type checkpoint struct {
	Runs []place `cbor:"runs,omitempty"`
}

// frame is a piece of a checkpoint's run.
type frame struct {
	Version uint `cbor:"v"`
	changeSet
}

type changeSet struct {
	Blobs       []place        `cbor:"blobs,omitempty"`
	Generations generations    `cbor:"gens,omitempty"`
	Changes     []storedChange `cbor:"changes,omitempty"`
}

type storedChange struct {
	Key     []byte         `cbor:"k"`
	Deleted bool           `cbor:"x,omitempty"`
	Meta    []byte         `cbor:"m,omitempty"`
	Data    []storedExtent `cbor:"d,omitempty"`
}

type storedExtent struct {
	_ struct{} `cbor:",toarray"`
	// Blob counts from 1 in Blobs. 0 is the record's own stripe, which cannot
	// hold its own CID.
	Blob           uint
	Offset, Length int64
}

// linked returns the records that record seq links to: those 1, 2, 4 and so on
// before it, up to its lowest set bit. That is two on average, yet any record is
// a logarithmic number of links from the head.
func linked(seq, first uint64) []uint64 {
	var seqs []uint64
	for step := uint64(1); step != 0 && step <= seq&-seq && seq-step >= first; step *= 2 {
		seqs = append(seqs, seq-step)
	}
	return seqs
}

// encodeChanges takes the record's own stripe as self, or nil for a frame.
func encodeChanges(changes []change, self *blob) changeSet {
	set := changeSet{Changes: make([]storedChange, len(changes))}
	index := map[avid.PinID]uint{}
	if self != nil {
		index[self.Pin] = 0
	}
	for i, ch := range changes {
		stored := &set.Changes[i]
		stored.Key = append([]byte{}, ch.key...)
		if stored.Deleted = ch.entry == nil; stored.Deleted {
			continue
		}
		stored.Meta = ch.entry.Meta
		for _, e := range ch.entry.Data {
			if _, ok := index[e.blob.Pin]; !ok {
				set.Blobs = append(set.Blobs, e.blob.place)
				index[e.blob.Pin] = uint(len(set.Blobs))
			}
			stored.Data = append(stored.Data, storedExtent{Blob: index[e.blob.Pin], Offset: e.offset, Length: e.length})
		}
	}
	set.Generations = generationsOf(set.Blobs)
	return set
}

// decode undoes encodeChanges.
func (set changeSet) decode(self *blob) ([]change, error) {
	if !set.Generations.fit(set.Blobs) {
		return nil, errors.New("the blobs and their generations differ in number")
	}
	set.Generations.into(set.Blobs)
	blobs := []*blob{self}
	for _, p := range set.Blobs {
		if !p.valid() {
			return nil, errors.New("a blob has an impossible size or salt")
		}
		blobs = append(blobs, &blob{place: p})
	}
	changes := make([]change, len(set.Changes))
	for i, stored := range set.Changes {
		if len(stored.Key) > maxKey || len(stored.Data) > maxExtents {
			return nil, errors.New("an entry is over the limits")
		}
		changes[i].key = string(stored.Key)
		if stored.Deleted {
			continue
		}
		entry := &Entry{Key: changes[i].key, Meta: stored.Meta, Data: make(Data, len(stored.Data))}
		for j, e := range stored.Data {
			if e.Blob >= uint(len(blobs)) || blobs[e.Blob] == nil ||
				e.Offset < 0 || e.Length <= 0 || e.Length > blobs[e.Blob].Size-e.Offset {
				return nil, errors.New("an extent lies outside its blob")
			}
			entry.Data[j] = extent{blobs[e.Blob], e.Offset, e.Length}
		}
		changes[i].entry = entry
	}
	return changes, nil
}

// sealRecord completes a log stripe in place. payload has room for the prefix,
// followed by the inline data in the clear.
func (k keys) sealRecord(payload, salt []byte, r record) []byte {
	prefix, data := payload[:0], payload[prefixSize:]
	prefix = append(append(append(prefix, magic...), byte(r.Version)), salt...)
	prefix = binary.BigEndian.AppendUint32(prefix, uint32(len(data)))
	k.stream(salt, int64(prefixSize)).XORKeyStream(data, data)
	aead, nonce := k.record(salt)
	return aead.Seal(payload, nonce, codec.Marshal(r), bytes.Clone(prefix))
}

// openRecord returns the record and the salt of a log stripe.
func (k keys) openRecord(payload []byte) (record, []byte, error) {
	if len(payload) <= len(magic) || string(payload[:len(magic)]) != magic {
		return record{}, nil, errors.New("not a log stripe")
	}
	if v := uint(payload[len(magic)]); v != version && v != newestVersion {
		return record{}, nil, codec.CheckVersion(v, newestVersion)
	}
	if len(payload) < prefixSize {
		return record{}, nil, errors.New("cut short")
	}
	prefix, rest := payload[:prefixSize], payload[prefixSize:]
	salt := bytes.Clone(prefix[len(magic)+1:][:saltSize])
	inline := uint64(binary.BigEndian.Uint32(prefix[prefixSize-4:]))
	if inline > uint64(len(rest)) {
		return record{}, nil, errors.New("cut short")
	}
	aead, nonce := k.record(salt)
	opened, err := aead.Open(nil, nonce, rest[inline:], prefix)
	if err != nil {
		return record{}, nil, errWrongKey
	}
	r, err := parseRecord(opened)
	return r, salt, err
}

func parseRecord(data []byte) (record, error) {
	r, err := codec.UnmarshalVersioned[record](data, maxEncodedBytes, newestVersion)
	if errors.Is(err, codec.ErrVersion) {
		r, err = codec.UnmarshalVersioned[record](data, maxEncodedBytes, version)
	}
	if err != nil {
		return record{}, err
	}
	if r.First == 0 || r.First > r.Seq || r.Seq-r.First > 2*maxLogRecords || len(r.Links) != len(linked(r.Seq, r.First)) {
		return record{}, fmt.Errorf("record %d has impossible links", r.Seq)
	}
	if r.Checkpoint == nil {
		return r, nil
	}
	runs := r.Checkpoint.Runs
	if len(runs) > maxRuns || !r.RunGenerations.fit(runs) || slices.ContainsFunc(runs, func(p place) bool { return !p.valid() }) {
		return record{}, fmt.Errorf("record %d has an impossible checkpoint", r.Seq)
	}
	r.RunGenerations.into(runs)
	return r, nil
}

// appendFrame adds a frame, after its length, to a run.
func appendFrame(run []byte, changes []change) []byte {
	encoded := codec.Marshal(frame{version, encodeChanges(changes, nil)})
	return append(binary.BigEndian.AppendUint32(run, uint32(len(encoded))), encoded...)
}

func parseFrame(data []byte) ([]change, error) {
	f, err := codec.UnmarshalVersioned[frame](data, maxEncodedBytes, version)
	if err != nil {
		return nil, err
	}
	return f.decode(nil)
}

// unreadable marks stored bytes that no retry will make sense of.
func unreadable(cid kzgfree.CID, err error) error {
	return fault.Invalid.Errorf("cannot read the S3 catalog at %s: %w", cid, err)
}
