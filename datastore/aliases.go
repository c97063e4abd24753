package datastore

import (
	"crypto/ed25519"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// These name the types in the store's signatures for programs outside this module.
// Package avid has SwarmID, PublicKey and Buffer.
type (
	// GroupID numbers the groups of a swarm from 0.
	GroupID = swarm.GroupID

	// Grant starts a pin. It names the Node that may store stripes under it, and has a random Nonce.
	Grant = record.Grant
	// Seal completes the pin of its Grant, with the object's Root, Name and Size.
	Seal = record.Seal
	// SealCopy says, in the seal of a converted pin, which pin it is a copy of.
	SealCopy = record.Copy
	// Tombstone ends the pin of its Grant for good.
	Tombstone = record.Tombstone
	// Head gives a Name a Value. With Sequence 0 it only claims its Term.
	Head = record.Head
	// Term orders the gateways that write one head, by Number and then by Nonce.
	Term = record.Term
	// Record is any of the things that a writer signs.
	Record = record.Body

	// JournalCursor is a Sequence in the journal of one Group, in one Incarnation of a store.
	JournalCursor = wire.Cursor
	// JournalEntry announces a ready vote, a fraud proof, a seal, a head or a tombstone.
	JournalEntry = wire.Entry
	// JournalReply has the store's Incarnation and its Entries.
	JournalReply = wire.JournalReply
	// Use is the Bytes that are charged to a Writer in one Group.
	Use = wire.Use
)

// TombstoneLog is the group under which the journal lists tombstones.
const TombstoneLog = wire.TombstoneLog

// Signed is a record with a good signature, which only SignRecord and VerifyRecord make.
// It has the methods Body, Writer and Bytes. The zero value is no record.
type Signed[R Record] = record.Signed[R]

// SignRecord signs a record as a writer of a swarm.
func SignRecord[R Record](writer ed25519.PrivateKey, swarm avid.SwarmID, body R) (Signed[R], error) {
	return record.Sign(writer, swarm, body)
}

// VerifyRecord reads the Bytes of a signed record, as Head, Tombstones and Journal return them.
func VerifyRecord[R Record](swarm avid.SwarmID, raw []byte) (Signed[R], error) {
	return record.Verify[R](swarm, raw)
}

// PinOf returns the id of the pin that a grant starts.
func PinOf(grant Signed[Grant]) avid.PinID { return record.PinOf(grant) }

// PinOfSeal returns the id of the pin that a seal completes.
func PinOfSeal(seal Signed[Seal]) avid.PinID { return record.PinOf(seal) }

// SealOrder returns the bytes by which Seals lists a seal, for SealQuery.After.
func SealOrder(seal Signed[Seal]) []byte { return record.SealOrder(seal) }
