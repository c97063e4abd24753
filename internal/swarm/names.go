package swarm

import (
	"fmt"
	"strings"

	"github.com/mr-tron/base58"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// peerIDPrefix makes an Ed25519 key a libp2p peer id: an identity multihash of
// the key's protobuf form.
const peerIDPrefix = "\x00\x24\x08\x01\x12\x20"

// PeerID returns a node's libp2p peer id, as users see it.
func PeerID(node sign.PublicKey) string {
	return base58.Encode(append([]byte(peerIDPrefix), node[:]...))
}

// shortPeerID keeps the end, because all peer ids start alike.
func shortPeerID(node sign.PublicKey) string {
	id := PeerID(node)
	return id[:2] + "*" + id[len(id)-6:]
}

// Matches reports whether typed is node's peer id, whole or short, or its key.
func Matches(node sign.PublicKey, typed string) bool {
	if _, id, ok := strings.Cut(typed, "/p2p/"); ok {
		typed = id
	}
	return typed == PeerID(node) || typed == shortPeerID(node) || strings.EqualFold(typed, node.String())
}

// Find returns the member that a user means by a peer id or a name.
func (d *Descriptor) Find(typed string) (Member, error) {
	typed = strings.TrimSpace(typed)
	// Ids come first: a node chooses its name, and could choose another's id.
	for _, m := range d.body.Members {
		if Matches(m.Node, typed) {
			return m, nil
		}
	}
	for _, m := range d.body.Members {
		if strings.EqualFold(m.Name, typed) {
			return m, nil
		}
	}
	return Member{}, fault.NotFound.Errorf("%.80q is not a member: give a name or peer id from `avidp2p swarm ls`", typed)
}

// ParseRole undoes Role.String.
func ParseRole(typed string) (Role, error) {
	for r := RoleStorage; r.valid(); r++ {
		if strings.EqualFold(strings.TrimSpace(typed), r.String()) {
			return r, nil
		}
	}
	return 0, fault.Malformed.Errorf("%.80q is not a role: choose storage, writer or reader", typed)
}

// ValidLabel reports whether s can be a member's zone or, if not empty, its name.
func ValidLabel(s string) bool {
	return len(s) <= maxLabelBytes && fault.Printable(s) == s && strings.TrimSpace(s) == s
}

// freeName returns want, numbered if another member than node has that name.
func freeName(members []Member, node sign.PublicKey, want string) string {
	if want == "" {
		want = shortPeerID(node)
	}
	taken := make(map[string]bool, len(members))
	for _, m := range members {
		taken[strings.ToLower(m.Name)] = m.Node != node
	}
	name := want
	for i := 2; taken[strings.ToLower(name)]; i++ {
		suffix := fmt.Sprintf("-%d", i)
		name = strings.ToValidUTF8(want[:min(len(want), maxLabelBytes-len(suffix))], "") + suffix
	}
	return name
}
