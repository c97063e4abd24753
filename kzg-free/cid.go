package kzgfree

import (
	"strings"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// The longest spelling of a CID is base2, at 289 characters.
const maxCIDText = 300

// CID names a stripe. It holds the BLAKE3 hash of the stripe's header, and is
// written as a CIDv1 with the dag-cbor codec.
type CID [hashSize]byte

// String returns the CID in base32.
func (c CID) String() string {
	digest := append([]byte{multihash.BLAKE3, hashSize}, c[:]...)
	return cid.NewCidV1(cid.DagCBOR, digest).String()
}

// ParseCID reads a CID in any multibase.
func ParseCID(text string) (CID, error) {
	text = strings.TrimSpace(text)
	if len(text) > maxCIDText {
		return CID{}, fault.Malformed.Errorf("%.40q... is too long to be a CID", text)
	}
	parsed, err := cid.Decode(text)
	if err != nil {
		return CID{}, fault.Malformed.Errorf("%.80q is not a CID; `avidp2p pin ls` lists yours", text)
	}
	if p := parsed.Prefix(); p.Codec != cid.DagCBOR || p.MhType != multihash.BLAKE3 || p.MhLength != hashSize {
		return CID{}, fault.Malformed.Errorf("%s is a CID of another system, such as IPFS; those of avidp2p start with bafyr4i", parsed)
	}
	return CID(parsed.Hash()[2:]), nil
}
