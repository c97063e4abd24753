package auth

import (
	"bytes"
	"crypto/rand"
	"crypto/subtle"
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// secretLength is that of rand.Text: 128 bits in base 32.
const secretLength = 26

// Share is a link to one file or folder. The link is only its random Secret, so
// it tells its holder nothing of the object that it leads into.
type Share struct {
	Secret string `json:"secret"`
	CID    string `json:"cid"`
	// Path is the place within the object. It is bytes, since names need not be UTF-8.
	Path      []byte `json:"path,omitempty"`
	Name      string `json:"name"`
	Directory bool   `json:"directory,omitempty"`
	// Token names the token that made the link, and is empty for the node's own.
	Token string `json:"token,omitempty"`
	// Owner is the hash of the node's own token, if that made the link.
	Owner   []byte    `json:"owner,omitempty"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires,omitzero"`
}

// ID names the link without opening it.
func (s Share) ID() string { return hex.EncodeToString(hashOf(s.Secret)[:6]) }

func (s Share) incomplete() bool { return len(s.Secret) < secretLength || s.CID == "" }

func (s Share) opensWith(secret string) bool {
	return subtle.ConstantTimeCompare([]byte(s.Secret), []byte(secret)) == 1
}

// Shares returns the links that work, the newest first.
func (s *Store) Shares(now time.Time) []Share {
	return slices.DeleteFunc(append([]Share{}, s.current.Load().Shares...), func(share Share) bool { return expired(share.Expires, now) })
}

// FindShare returns the working link that has the secret.
func (s *Store) FindShare(secret string, now time.Time) (Share, bool) {
	for _, share := range s.current.Load().Shares {
		if share.opensWith(secret) && !expired(share.Expires, now) {
			return share, true
		}
	}
	return Share{}, false
}

// CreateShare fills in a link's secret, token and time, and keeps it. The link
// expires no later than the token that makes it.
func (s *Store) CreateShare(share Share, by Token, now time.Time) (Share, error) {
	share.Secret, share.Token, share.Created = strings.ToLower(rand.Text()), by.Name, stamp(now)
	if by.Name == "" {
		share.Owner = by.Hash
	}
	if !by.Expires.IsZero() && (share.Expires.IsZero() || share.Expires.After(by.Expires)) {
		share.Expires = by.Expires
	}
	err := s.change(now, func(c *contents) error {
		// The token was checked when the request began, and may have been removed since.
		if i := c.tokenIndex(by.Name); by.Name != "" && (i < 0 || !bytes.Equal(c.Tokens[i].Hash, by.Hash)) {
			return fault.Unauthorized.Errorf("the token %q has just been removed; make another with `avidp2p token create`", by.Name)
		}
		if len(c.Shares) >= maxShares {
			return fault.TooLarge.Errorf("the gateway has its limit of %d shared links: revoke one with `avidp2p share rm`", maxShares)
		}
		c.Shares = slices.Insert(c.Shares, 0, share)
		return nil
	})
	if err != nil {
		return Share{}, err
	}
	return share, nil
}

// MoveShares leads the links into one object to another that has the same contents, and counts them.
func (s *Store) MoveShares(from, to string, now time.Time) (moved int, err error) {
	if !slices.ContainsFunc(s.Shares(now), func(share Share) bool { return share.CID == from }) {
		return 0, nil
	}
	err = s.change(now, func(c *contents) error {
		for i := range c.Shares {
			if c.Shares[i].CID == from {
				c.Shares[i].CID, moved = to, moved+1
			}
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	return moved, nil
}

// RevokeShare ends the link that has this ID or secret, and returns it.
func (s *Store) RevokeShare(idOrSecret string, now time.Time) (revoked Share, err error) {
	err = s.change(now, func(c *contents) error {
		i := slices.IndexFunc(c.Shares, func(share Share) bool { return share.ID() == idOrSecret || share.opensWith(idOrSecret) })
		if i < 0 {
			return fault.NotFound.Errorf("this gateway has no such link, or it has ended already; `avidp2p share ls` lists those that work")
		}
		revoked = c.Shares[i]
		c.Shares = slices.Delete(c.Shares, i, i+1)
		return nil
	})
	return revoked, err
}

// SetOwner ends the links that an earlier api.token made, and counts them. Call it at every start.
// It leaves the file to the next change, so that a full disk does not keep the gateway from starting.
func (s *Store) SetOwner(owner Token) (ended int) {
	s.changing.Lock()
	defer s.changing.Unlock()
	before := s.current.Load()
	next := *before
	next.Shares = slices.DeleteFunc(slices.Clone(before.Shares), func(share Share) bool {
		return share.Token == "" && !bytes.Equal(share.Owner, owner.Hash)
	})
	s.current.Store(&next)
	return len(before.Shares) - len(next.Shares)
}
