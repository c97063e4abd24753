package p2p

import (
	"encoding/binary"
	"fmt"

	"github.com/avidp2p/avidp2p/internal/codec"
)

const (
	frameVersion = 1
	frameBytes   = 12
)

type frameKind uint8

const (
	kindRequest frameKind = 1 // code is the op; the body follows unless deferred
	kindProceed frameKind = 2 // the handler wants the request's body
	kindBody    frameKind = 3 // the answer to kindProceed
	kindReply   frameKind = 4
	kindError   frameKind = 5 // code is a fault.Kind and the head is text
	kindBusy    frameKind = 6 // the handler did not run: ask again later
)

// Flags that a release does not know are ignored.
const (
	flagDeferred = 1 << 0 // request: the body follows only kindProceed
	flagMember   = 1 << 1 // answer: the caller has a member's limits
	flagCrowded  = 1 << 2 // answer: defer large bodies for now
)

// frame announces the head and the body that follow it on a stream.
type frame struct {
	kind       frameKind
	code       uint8
	flags      uint8
	head, body int
}

func (f frame) append(b []byte) []byte {
	b = append(b, frameVersion, byte(f.kind), f.code, f.flags)
	b = binary.BigEndian.AppendUint32(b, uint32(f.head))
	return binary.BigEndian.AppendUint32(b, uint32(f.body))
}

func parseFrame(b [frameBytes]byte) (frame, error) {
	if err := codec.CheckVersion(uint(b[0]), frameVersion); err != nil {
		return frame{}, err
	}
	kind := frameKind(b[1])
	var maxHead, maxBody uint32
	switch kind {
	case kindRequest, kindReply:
		maxHead, maxBody = maxHeadBytes, maxBodyBytes
	case kindBody:
		maxBody = maxBodyBytes
	case kindError:
		maxHead = maxErrorBytes
	case kindProceed, kindBusy:
	default:
		return frame{}, fmt.Errorf("unknown kind of frame %d", kind)
	}
	head, body := binary.BigEndian.Uint32(b[4:]), binary.BigEndian.Uint32(b[8:])
	if head > maxHead || body > maxBody {
		return frame{}, fmt.Errorf("a frame of kind %d announces %d+%d bytes, over the limit of %d+%d", kind, head, body, maxHead, maxBody)
	}
	return frame{kind: kind, code: b[2], flags: b[3], head: int(head), body: int(body)}, nil
}

// following returns the number of body bytes directly behind the head.
func (f frame) following() int {
	if f.kind == kindRequest && f.flags&flagDeferred != 0 {
		return 0
	}
	return f.body
}

// weight is what a request counts against the limit on calls.
func (f frame) weight() int {
	if f.body > callBytes {
		return max(f.head, callBytes)
	}
	return max(f.head+f.body, callBytes)
}
