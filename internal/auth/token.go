package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// Token is what the gateway knows of an API token. The secret is not kept.
type Token struct {
	// Name is empty for the node's own token.
	Name    string    `json:"name"`
	Role    Role      `json:"role"`
	Hash    []byte    `json:"sha256"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires,omitzero"`
}

// Expired reports whether the token has stopped working.
func (t Token) Expired(now time.Time) bool { return expired(t.Expires, now) }

func (t Token) incomplete() bool { return t.Name == "" || t.Role == 0 || len(t.Hash) != sha256.Size }

func hashOf(secret string) []byte {
	hash := sha256.Sum256([]byte(secret))
	return hash[:]
}

var tokenName = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN ._@'+-]*$`)

func tidyName(name string) string { return norm.NFC.String(strings.TrimSpace(name)) }

// Owner returns the node's own token, which is not in the file.
func Owner(secret string) Token { return Token{Role: Admin, Hash: hashOf(secret)} }

// Authenticate returns the one of tokens whose secret is given.
func Authenticate(tokens []Token, secret string, now time.Time) (Token, error) {
	// Hashes are compared, so that time does not tell even a secret's length.
	hash := hashOf(secret)
	i := slices.IndexFunc(tokens, func(t Token) bool { return subtle.ConstantTimeCompare(hash, t.Hash) == 1 })
	switch {
	case i < 0:
		return Token{}, fault.Unauthorized.Errorf("wrong API token: each node has its own, in the file api.token in its home, and knows only the further ones that `avidp2p token ls` lists there")
	case tokens[i].Expired(now):
		return Token{}, fault.Unauthorized.Errorf("the token %q expired at %s; make another with `avidp2p token create`", tokens[i].Name, tokens[i].Expires.Format(time.RFC3339))
	}
	return tokens[i], nil
}

// Tokens returns all but the node's own by name, with those that have expired.
func (s *Store) Tokens() []Token { return append([]Token{}, s.current.Load().Tokens...) }

// CreateToken makes a token, and returns its secret for the only time. It takes
// the place of an expired one of that name.
func (s *Store) CreateToken(name string, role Role, expires, now time.Time) (t Token, secret string, err error) {
	name = tidyName(name)
	if len(name) > maxNameBytes || !tokenName.MatchString(name) {
		return Token{}, "", fault.Malformed.Errorf("%.80q cannot name a token: begin with a letter or a digit, add only those, spaces and . _ - + @ ', and use at most %d bytes", name, maxNameBytes)
	}
	secret = rand.Text() + rand.Text()
	t = Token{Name: name, Role: role, Hash: hashOf(secret), Created: stamp(now), Expires: expires}
	err = s.change(now, func(c *contents) error {
		c.Tokens = slices.DeleteFunc(c.Tokens, func(old Token) bool { return old.Name == name && old.Expired(now) })
		switch {
		case c.tokenIndex(name) >= 0:
			return fault.Conflict.Errorf("there is a token called %q already: choose another name, or remove it with `avidp2p token rm`", name)
		case len(c.Tokens) >= maxTokens:
			return fault.TooLarge.Errorf("the gateway has its limit of %d tokens: remove one with `avidp2p token rm`", maxTokens)
		}
		c.Tokens = append(c.Tokens, t)
		slices.SortFunc(c.Tokens, func(a, b Token) int { return strings.Compare(a.Name, b.Name) })
		return nil
	})
	if err != nil {
		return Token{}, "", err
	}
	return t, secret, nil
}

// RemoveToken ends a token and the links made with it, and counts those. If the
// links stayed, whoever stole a token could keep reading after its removal.
func (s *Store) RemoveToken(name string, now time.Time) (shares int, err error) {
	name = tidyName(name)
	err = s.change(now, func(c *contents) error {
		i := c.tokenIndex(name)
		if i < 0 {
			return fault.NotFound.Errorf("there is no token called %.80q; `avidp2p token ls` lists them", name)
		}
		c.Tokens = slices.Delete(c.Tokens, i, i+1)
		before := len(c.Shares)
		c.Shares = slices.DeleteFunc(c.Shares, func(share Share) bool { return share.Token == name })
		shares = before - len(c.Shares)
		return nil
	})
	return shares, err
}

func (c *contents) tokenIndex(name string) int {
	return slices.IndexFunc(c.Tokens, func(t Token) bool { return t.Name == name })
}
