package swarm

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base32"
	"errors"
	"strings"
	"time"
	"unicode"

	"github.com/multiformats/go-multiaddr"
	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// Limits on an invite, which must fit a command line.
const (
	// maxContacts and MaxContactAddrs also bound what a stranger's invite can
	// make a node dial.
	maxContacts, MaxContactAddrs = 4, 8
	maxInviteBytes               = 16 << 10
)

const (
	inviteVersion = 1
	invitePrefix  = "avidp2p-"
	checksumBytes = 4
)

var inviteText = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// Invite is all that a new node needs to join.
type Invite struct {
	Swarm sign.SwarmID
	// Contacts starts with the admin's node, if there is a Key.
	Contacts []Contact

	// Key is a throwaway identity that passes the gate while a Ticket lists it.
	// It is nil in a public swarm's reader invite, as is all that follows.
	Key     ed25519.PrivateKey
	Epoch   uint64 // the first to list the Ticket
	Expires time.Time
	PSK     []byte
}

// Contact is a member and where to dial it.
type Contact struct {
	Node  sign.PublicKey
	Addrs []multiaddr.Multiaddr // without the final /p2p/ part
}

type packedInvite struct {
	Version  uint            `cbor:"v"`
	Swarm    sign.SwarmID    `cbor:"s"`
	Contacts []packedContact `cbor:"c"`
	Seed     []byte          `cbor:"k,omitempty"`
	Epoch    uint64          `cbor:"e,omitempty"`
	Expires  int64           `cbor:"x,omitempty"`
	PSK      []byte          `cbor:"p,omitempty"`
}

type packedContact struct {
	_     struct{} `cbor:",toarray"`
	Node  sign.PublicKey
	Addrs [][]byte
}

// Text returns the invite as one word, with as many contacts as it has room for.
func (v Invite) Text() string {
	p := packedInvite{Version: inviteVersion, Swarm: v.Swarm}
	if v.Key != nil {
		p.Seed, p.Epoch, p.Expires, p.PSK = v.Key.Seed(), v.Epoch, v.Expires.Unix(), v.PSK
	}
	for _, c := range v.Contacts[:min(len(v.Contacts), maxContacts)] {
		packed := packedContact{Node: c.Node}
		for _, addr := range c.Addrs[:min(len(c.Addrs), MaxContactAddrs)] {
			packed.Addrs = append(packed.Addrs, addr.Bytes())
		}
		p.Contacts = append(p.Contacts, packed)
	}
	raw := codec.Marshal(p)
	sum := blake3.Sum256(raw)
	return invitePrefix + inviteText.EncodeToString(append(raw, sum[:checksumBytes]...))
}

// ParseInvite undoes Text, whatever spaces, line breaks and quotes a mail or
// chat program has added. Its errors never quote the invite, which is a secret.
func ParseInvite(text string) (Invite, error) {
	if len(text) > 4*maxInviteBytes {
		return Invite{}, fault.Malformed.Errorf("that is too long to be an invite: paste the one line that `avidp2p swarm invite` printed")
	}
	text = strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.White_Space, unicode.Cf, unicode.Quotation_Mark) || strings.ContainsRune("`<>\\", r) {
			return -1
		}
		return unicode.ToLower(r)
	}, text)
	encoded, ok := strings.CutPrefix(text, invitePrefix)
	if !ok {
		return Invite{}, fault.Malformed.Errorf("that is not an invite, which starts with %q: get one with `avidp2p swarm invite` on the admin's node", invitePrefix)
	}
	raw, err := inviteText.DecodeString(strings.TrimSuffix(encoded, "."))
	end := max(len(raw)-checksumBytes, 0)
	if sum := blake3.Sum256(raw[:end]); err != nil || !bytes.Equal(sum[:checksumBytes], raw[end:]) {
		return Invite{}, fault.Malformed.Errorf("the invite is cut short or mistyped: copy all of it again, in quotes if it has spaces or line breaks")
	}
	v, err := unpackInvite(raw[:end])
	if err != nil {
		return Invite{}, fault.Malformed.Errorf("cannot read the invite: %w", err)
	}
	return v, nil
}

func unpackInvite(raw []byte) (Invite, error) {
	p, err := codec.UnmarshalVersioned[packedInvite](raw, maxInviteBytes, inviteVersion)
	if err != nil {
		return Invite{}, err
	}
	v := Invite{Swarm: p.Swarm}
	switch {
	case len(p.Contacts) == 0 || len(p.Contacts) > maxContacts || p.Swarm == sign.SwarmID{}:
		return Invite{}, errors.New("it must name a swarm and a few members")
	case len(p.Seed) == ed25519.SeedSize && (p.PSK == nil || len(p.PSK) == 32):
		v.Key, v.Epoch, v.Expires, v.PSK = ed25519.NewKeyFromSeed(p.Seed), p.Epoch, time.Unix(p.Expires, 0), p.PSK
	case p.Seed != nil || p.PSK != nil:
		return Invite{}, errors.New("a key has the wrong length")
	}
	for _, packed := range p.Contacts {
		if len(packed.Addrs) > MaxContactAddrs {
			return Invite{}, errors.New("a member has too many addresses")
		}
		c := Contact{Node: packed.Node}
		for _, raw := range packed.Addrs {
			addr, err := multiaddr.NewMultiaddrBytes(raw)
			if err != nil {
				return Invite{}, errors.New("an address is malformed")
			}
			c.Addrs = append(c.Addrs, addr)
		}
		v.Contacts = append(v.Contacts, c)
	}
	return v, nil
}
