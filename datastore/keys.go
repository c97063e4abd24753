package datastore

import (
	"encoding/binary"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// The first byte of a key says what follows, and what the value is. Numbers are
// big-endian. Values are CBOR unless they are marked raw or empty.
const (
	ledgerKey     = 'L' // nothing: ledger
	seatingKey    = 'G' // group: Seating
	scrubKey      = 'C' // nothing: ScrubState
	stripeKey     = 's' // group, CID: stripeRecord
	lineKey       = 'l' // group, CID, axis: the line's elements, raw
	fraudKey      = 'f' // group, CID: the fraud proof, raw
	missingKey    = 'm' // group, CID: empty
	instanceKey   = 'i' // group, CID, pin: instanceRecord
	unfinishedKey = 'u' // group, CID, pin: empty
	keptKey       = 'k' // group, late seat, CID, pin: the spread's elements, raw
	byPinKey      = 'p' // pin, group, CID: empty
	tombstoneKey  = 't' // pin: the record, raw
	reapKey       = 'r' // pin: empty, while an unpinned pin still has instances
	sealKey       = 'e' // group, writer, space's length, space, root, pin: journaled
	sealByPinKey  = 'E' // pin: sealPlaces, raw
	headKey       = 'h' // group, writer, name: headRecord
	journalKey    = 'j' // group, sequence: wire.Entry
	cursorKey     = 'c' // group, peer: savedCursor
	usageKey      = 'w' // writer: bytes charged
	uploadKey     = 'o' // pin: the grant of this node's own unfinished upload, raw
	trustKey      = 'v' // CID: Trust
	trustSlotKey  = 'V' // slot: the CID that took it last, raw
	trustNextKey  = 'y' // nothing: the next slot
	loggedKey     = 'T' // pin: the journal sequence of its tombstone, if the pin has a number
	segmentKey    = 'd' // series, last number: segment
	highestKey    = 'D' // series: the highest number that a tombstone names
	seriesKey     = 'S' // writer, series: empty, if that has a highestKey
	stakeKey      = 'q' // group, CID, writer: stake
	groupUsageKey = 'U' // writer, group: bytes charged there
	migratedKey   = 'Q' // nothing: empty, once Accounts.Migrate has ended
	purgedKey     = 'x' // writer: the date up to which retained pins are purged too
	notesKey      = 'N' // writer: WriterNotes
	draftKey      = 'R' // draft, number: DraftNote
	engineKey     = '~' // the engine's own
)

type dbKey []byte

func key(kind byte) dbKey { return append(make(dbKey, 0, 72), kind) }

func (k dbKey) group(g swarm.GroupID) dbKey { return binary.BigEndian.AppendUint16(k, uint16(g)) }
func (k dbKey) id(id [32]byte) dbKey        { return append(k, id[:]...) }
func (k dbKey) index(i int) dbKey           { return append(k, byte(i)) }
func (k dbKey) number(n uint64) dbKey       { return binary.BigEndian.AppendUint64(k, n) }

func (k dbKey) groupAt(offset int) swarm.GroupID {
	return swarm.GroupID(binary.BigEndian.Uint16(k[offset:]))
}

// lastID returns the CID or pin that ends the key.
func (k dbKey) lastID() [32]byte { return [32]byte(k[len(k)-32:]) }

func (k dbKey) lastNumber() uint64 { return binary.BigEndian.Uint64(k[len(k)-8:]) }

// lastInstance returns the CID and pin that end the key.
func (k dbKey) lastInstance() avid.Instance {
	return avid.Instance{CID: k[:len(k)-32].lastID(), Pin: k.lastID()}
}

func ofStripe(kind byte, g swarm.GroupID, cid kzgfree.CID) dbKey { return key(kind).group(g).id(cid) }

func ofInstance(kind byte, g swarm.GroupID, id avid.Instance) dbKey {
	return ofStripe(kind, g, id.CID).id(id.Pin)
}

func ofPin(pin avid.PinID) dbKey { return key(byPinKey).id(pin) }

func ofKept(g swarm.GroupID, late int) dbKey { return key(keptKey).group(g).index(late) }
