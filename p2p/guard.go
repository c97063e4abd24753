package p2p

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// guardedHost is the libp2p host as its DHT, gossip and relay services see it:
// their handlers get streams only from peers of enough standing.
type guardedHost struct {
	host.Host
	owner *Host
	least Standing
	// check, if set, sees each length-prefixed message before the service does.
	check      func(l *link, message []byte) error
	maxMessage int
}

func (h *Host) guarded(least Standing) *guardedHost {
	return &guardedHost{Host: h.p2p, owner: h, least: least}
}

func (g *guardedHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	g.Host.SetStreamHandler(id, func(s network.Stream) {
		l := g.owner.link(s.Conn().RemotePeer())
		switch {
		case l.standing() < g.least:
			_ = s.ResetWithError(network.StreamGated)
		case g.check == nil:
			handle(s)
		default:
			handle(&checkedStream{Stream: s, messages: messageReader{from: s, limit: g.maxMessage, check: func(message []byte) error {
				if l.standing() < g.least {
					return network.ErrReset
				}
				return g.check(l, message)
			}}})
		}
	})
}

type checkedStream struct {
	network.Stream
	messages messageReader
}

func (s *checkedStream) Read(b []byte) (int, error) { return s.messages.Read(b) }

// messageReader passes on varint-prefixed messages that are short enough and
// pass a check. The services' own limits are far above what a swarm needs.
type messageReader struct {
	from    io.Reader
	limit   int
	check   func(message []byte) error
	pending []byte
	err     error
}

func (r *messageReader) Read(b []byte) (int, error) {
	if len(r.pending) == 0 && r.err == nil {
		r.pending, r.err = r.next()
	}
	n := copy(b, r.pending)
	r.pending = r.pending[n:]
	return n, r.err
}

func (r *messageReader) next() ([]byte, error) {
	size, err := binary.ReadUvarint(byteReader{r.from})
	if err != nil {
		return nil, err
	}
	if size > uint64(r.limit) {
		return nil, fmt.Errorf("a message of %d bytes is over the limit of %d", size, r.limit)
	}
	prefix := binary.AppendUvarint(make([]byte, 0, binary.MaxVarintLen32+size), size)
	message := prefix[len(prefix) : len(prefix)+int(size)]
	if _, err := io.ReadFull(r.from, message); err != nil {
		return nil, err
	}
	if err := r.check(message); err != nil {
		return nil, err
	}
	return prefix[:len(prefix)+len(message)], nil
}

type byteReader struct{ io.Reader }

func (r byteReader) ReadByte() (byte, error) {
	var b [1]byte
	_, err := io.ReadFull(r, b[:])
	return b[0], err
}
