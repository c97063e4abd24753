package client

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
)

// plaintext identifies the bytes of a piece.
type plaintext struct {
	hash [32]byte
	last bool
}

// blob is what the gateway has under one key.
type blob struct {
	id, stamp string
	// A place that has a plaintext can take no other, whether or not that is stored.
	places map[int]plaintext
	stored map[int]bool
}

// blobIndex finds the blobs that a file could be.
type blobIndex struct {
	byStart map[plaintext][]*blob
	// unread holds, by size, those whose pieces are yet to be asked for. Packs have size 0.
	unread map[int64][]string
}

func newBlobIndex(offers []api.Blob) *blobIndex {
	x := &blobIndex{byStart: map[plaintext][]*blob{}, unread: map[int64][]string{}}
	for _, offer := range offers {
		switch {
		case offer.Pack:
			x.unread[0] = append(x.unread[0], offer.ID)
		case offer.Size > 0:
			x.unread[offer.Size] = append(x.unread[offer.Size], offer.ID)
		default:
			x.add(offer)
		}
	}
	return x
}

func (x *blobIndex) add(offer api.Blob) {
	b := &blob{id: offer.ID, stamp: offer.Stamp, places: map[int]plaintext{}, stored: map[int]bool{}}
	for _, p := range offer.Pieces {
		if len(p.Hash) == len(plaintext{}.hash) {
			b.places[int(p.Index)], b.stored[int(p.Index)] = plaintext{[32]byte(p.Hash), p.Last}, p.Stored
		}
	}
	if start, ok := b.places[0]; ok {
		x.byStart[start] = append(x.byStart[start], b)
	}
}

// matcher decides which blob an encrypted file or pack becomes, while it is read.
//
// As long as some blob has each piece, nothing is sent. Otherwise it goes on with a blob that has
// only lacked pieces so far, or begins a new one. The gateway copies the pieces that were passed over.
type matcher struct {
	s       *sender
	content *content
	stamp   func() string
	// candidates holds the blobs that agree with all of seen.
	candidates []*blob
	seen       []plaintext
	// holders has, for each piece that was seen, a blob that stores it.
	holders []*blob
	target  *blob
}

func (m *matcher) accepts(b *blob, index int, p plaintext) bool {
	if there, taken := b.places[index]; taken {
		return there == p
	}
	return b.stamp == "" || b.stamp == m.stamp()
}

// send takes over data.
func (m *matcher) send(data *pool.Buffer, last bool) error {
	index, p := len(m.seen), plaintext{blake3.Sum256(data.B), last}
	m.content.pieces[index].Hash = p.hash[:]
	if index == 0 {
		if err := m.findCandidates(p); err != nil {
			return err
		}
	}
	m.seen = append(m.seen, p)
	m.candidates = slices.DeleteFunc(m.candidates, func(b *blob) bool { return !m.accepts(b, index, p) })
	if m.target != nil && !m.accepts(m.target, index, p) {
		m.target = nil
	}
	holder := m.target
	if holder == nil {
		i := slices.IndexFunc(m.candidates, func(b *blob) bool { return b.stored[index] })
		if i >= 0 && !last {
			holder = m.candidates[i]
		} else if err := m.chooseTarget(); err != nil {
			return err
		} else {
			holder = m.target
		}
	}
	if m.holders = append(m.holders, holder); last {
		for _, item := range m.content.pieces {
			item.Blob = m.target.id
		}
	}
	if !holder.stored[index] {
		return m.store(index, len(data.B), nil, data)
	}
	data.Release()
	m.s.t.advance()
	return nil
}

func (m *matcher) findCandidates(start plaintext) error {
	if !start.last {
		m.stamp() // before any later piece is read
	}
	x, size := m.s.blobs, m.content.expected
	for len(x.unread[size]) > 0 && (size > 0 || m.content.pack) && (len(x.byStart[start]) == 0 || !start.last) {
		err := m.s.t.retry(m.s.ctx, func(c *Client) error {
			offer, err := call[api.Blob](m.s.ctx, c, http.MethodGet, uploadPath(m.s.upload)+"/blobs/"+url.PathEscape(x.unread[size][0]), nil)
			x.add(offer)
			return err
		})
		if err != nil {
			return err
		}
		x.unread[size] = x.unread[size][1:]
		m.s.t.advance()
	}
	m.candidates = slices.Clone(x.byStart[start])
	return nil
}

// chooseTarget takes the candidate that lacks least, and has it filled up to the latest piece.
func (m *matcher) chooseTarget() error {
	best := -1
	for _, b := range m.candidates {
		stored, fits := 0, true
		for index, p := range m.seen {
			if fits = fits && m.accepts(b, index, p); b.stored[index] {
				stored++
			}
		}
		if fits && stored > best {
			m.target, best = b, stored
		}
	}
	if m.target == nil {
		id := make([]byte, 16)
		rand.Read(id)
		m.target = &blob{id: hex.EncodeToString(id), places: map[int]plaintext{}, stored: map[int]bool{}}
	}
	drained := false
	for index, holder := range m.holders {
		if m.target.stored[index] {
			continue
		}
		if !drained { // a holder's piece may still be on its way
			if err := m.s.drain(); err != nil {
				return err
			}
			drained = true
		}
		if err := m.store(index, m.s.upload.PieceBytes, holder, nil); err != nil {
			return err
		}
	}
	return nil
}

// store gives the target a piece: either data, or the one that another blob has.
func (m *matcher) store(index, length int, from *blob, data *pool.Buffer) error {
	p := m.seen[index]
	m.target.places[index], m.target.stored[index] = p, true
	query := url.Values{"blob": {m.target.id}, "index": {strconv.Itoa(index)}, "last": {strconv.FormatBool(p.last)}}
	if index > 0 || !p.last {
		query.Set("stamp", m.stamp())
	}
	if from != nil {
		query.Set("from", from.id)
		query.Set("length", strconv.Itoa(length))
	}
	return m.s.start(length, func() error {
		piece, err := m.s.put(query, data)
		if err == nil && !bytes.Equal(piece.Hash, p.hash[:]) {
			err = newError(fault.Other, "the gateway has stored other bytes than it was to, so nothing was pinned; is a proxy in between changing requests?")
		}
		return err
	})
}
