package auth

import (
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// Role is what a token may do. Each role may do all that a lower one may, and
// the zero Role may do nothing.
type Role uint8

// The roles.
const (
	Read Role = iota + 1
	Write
	Admin
)

var roleNames = []string{Read: api.TokenRead, Write: api.TokenWrite, Admin: api.TokenAdmin}

// ParseRole reads a role's name.
func ParseRole(name string) (Role, error) {
	i := slices.Index(roleNames, strings.ToLower(strings.TrimSpace(name)))
	if i < int(Read) {
		return 0, fault.Malformed.Errorf("a token's role is read, write or admin, not %.40q", name)
	}
	return Role(i), nil
}

func (r Role) String() string { return roleNames[r] }

// MarshalText gives the role's name.
func (r Role) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText is ParseRole.
func (r *Role) UnmarshalText(text []byte) (err error) {
	*r, err = ParseRole(string(text))
	return err
}
