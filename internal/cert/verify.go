package cert

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync/atomic"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Verify checks a certificate against a swarm's id, and returns what it shows.
// It asks nobody. Its memory grows with the certificate's length.
func Verify(r io.Reader, id sign.SwarmID) (api.Certified, error) {
	shown, err := verify(bufio.NewReader(r), id)
	if _, unreadable := errors.AsType[*fs.PathError](err); err != nil && !unreadable {
		err = fault.Invalid.Errorf("the certificate is not valid: %w", err)
	}
	return shown, err
}

func verify(r *bufio.Reader, id sign.SwarmID) (api.Certified, error) {
	first, err := readOpening(r)
	if err != nil {
		return api.Certified{}, err
	}
	d, err := swarm.VerifyLineage(id, first.Lineage)
	if err != nil {
		return api.Certified{}, err
	}
	e := &evidence{swarm: d, headers: map[kzgfree.CID]*kzgfree.Header{}, lists: map[kzgfree.CID][]byte{}, read: map[kzgfree.CID]bool{}, seats: encoding.MaxSeats, signers: encoding.MaxSeats}
	if err := e.readParts(r); err != nil {
		return api.Certified{}, err
	}
	var stripes atomic.Int64
	size, err := object.Walk(context.Background(), e, first.Root, func(context.Context, *kzgfree.Header) error {
		stripes.Add(1)
		return nil
	})
	if err != nil {
		return api.Certified{}, err
	}
	if stripes.Load() != int64(len(e.headers)) || len(e.read) != len(e.lists) {
		return api.Certified{}, errors.New("it holds more than belongs to the object")
	}
	kind := e.headers[first.Root].Kind()
	return api.Certified{
		CID: first.Root.String(), Swarm: id.String(), Epoch: d.Epoch(), Stripes: stripes.Load(), Size: size,
		Seats: e.seats, Signers: e.signers, Directory: kind.Base() == kzgfree.Directory, Encrypted: kind.IsEncrypted(),
	}, nil
}

func readOpening(r *bufio.Reader) (opening, error) {
	start, err := r.Peek(len(magic))
	if err != nil && !errors.Is(err, io.EOF) {
		return opening{}, err
	}
	if string(start) != magic {
		return opening{}, errors.New("this is not what `avidp2p cert get` writes")
	}
	_, _ = r.Discard(len(magic))
	frame, err := readFrame(r, maxOpeningBytes)
	if errors.Is(err, io.EOF) {
		err = errCut
	}
	if err != nil {
		return opening{}, err
	}
	return codec.UnmarshalVersioned[opening](frame, maxOpeningBytes, version)
}

// evidence is an object.Source that has only the stripes that a quorum signed for.
type evidence struct {
	swarm   *swarm.Descriptor
	headers map[kzgfree.CID]*kzgfree.Header
	// A payload in lists is checked when it is read.
	lists map[kzgfree.CID][]byte
	read  map[kzgfree.CID]bool
	// These are the fewest of any stripe.
	seats, signers int
}

func (e *evidence) readParts(r io.Reader) error {
	for {
		frame, err := readFrame(r, maxPartBytes)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		p, err := codec.UnmarshalCanonical[part](frame, maxPartBytes)
		switch {
		case err != nil:
		case (p.Stripe == nil) == (p.List == nil):
			err = errors.New("a frame holds neither a stripe nor a list")
		case p.Stripe != nil:
			err = e.addStripe(*p.Stripe)
		default:
			err = addOnce(e.lists, p.List.CID, p.List.Payload)
		}
		if err != nil {
			return err
		}
	}
}

func (e *evidence) addStripe(s signedStripe) error {
	h, err := kzgfree.ParseHeader(s.Header)
	if err != nil {
		return err
	}
	if err := s.check(e.swarm, h); err != nil {
		return err
	}
	e.seats, e.signers = min(e.seats, h.Seats()), min(e.signers, len(s.Done))
	return addOnce(e.headers, h.CID(), h)
}

func addOnce[V any](to map[kzgfree.CID]V, cid kzgfree.CID, value V) error {
	if _, ok := to[cid]; ok {
		return fmt.Errorf("it holds stripe %s twice", cid)
	}
	to[cid] = value
	return nil
}

func (e *evidence) Header(_ context.Context, cid kzgfree.CID) (*kzgfree.Header, error) {
	if h := e.headers[cid]; h != nil {
		return h, nil
	}
	return nil, fmt.Errorf("it has no signatures for stripe %s", cid)
}

// Read encodes the payload again: only that ties it to its CID.
func (e *evidence) Read(_ context.Context, h *kzgfree.Header, offset, length int) (*pool.Buffer, error) {
	payload := e.lists[h.CID()]
	encoded, err := kzgfree.Commit(h.Code, h.Kind(), payload)
	if err != nil {
		return nil, err
	}
	defer encoded.Release()
	if encoded.Header().CID() != h.CID() {
		return nil, fmt.Errorf("the list in stripe %s is missing or changed", h.CID())
	}
	e.read[h.CID()] = true
	return &pool.Buffer{B: payload[offset : offset+length]}, nil
}
