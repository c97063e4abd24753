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
	// filter, if set, sees each length-prefixed message, and returns what the service gets.
	filter     func(l *link, message []byte) ([]byte, error)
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
		case g.filter == nil:
			handle(s)
		default:
			handle(&filteredStream{Stream: s, messages: messageReader{from: s, limit: g.maxMessage, filter: func(message []byte) ([]byte, error) {
				if l.standing() < g.least {
					return nil, network.ErrReset
				}
				return g.filter(l, message)
			}}})
		}
	})
}

type filteredStream struct {
	network.Stream
	messages messageReader
}

func (s *filteredStream) Read(b []byte) (int, error) { return s.messages.Read(b) }

// messageReader passes on varint-prefixed messages that are short enough and
// pass a filter. The services' own limits are far above what a swarm needs.
type messageReader struct {
	from    io.Reader
	limit   int
	filter  func(message []byte) ([]byte, error)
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
	message := make([]byte, size)
	if _, err := io.ReadFull(r.from, message); err != nil {
		return nil, err
	}
	if message, err = r.filter(message); err != nil {
		return nil, err
	}
	return append(binary.AppendUvarint(nil, uint64(len(message))), message...), nil
}

type byteReader struct{ io.Reader }

func (r byteReader) ReadByte() (byte, error) {
	var b [1]byte
	_, err := io.ReadFull(r, b[:])
	return b[0], err
}
