package config

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"filippo.io/age"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// Keys is what keys/ holds.
type Keys struct {
	Identity ed25519.PrivateKey // names the node
	Writer   ed25519.PrivateKey // owns its pins
	// Age is the X25519 identity for encrypted objects, "AGE-SECRET-KEY-1...".
	Age         string
	S3AccessKey string
	S3SecretKey string
	// Former holds the other archives that the node has since it imported keys. It
	// lists and decrypts their pins, and makes no new ones there.
	Former []Archive

	// Swarm is zero until the node has created or joined one.
	Swarm sign.SwarmID
	// PSK is the swarm's 32-byte pre-shared key, or nil.
	PSK []byte

	// Admin is nil on all but the admin's node.
	Admin ed25519.PrivateKey
	// NextAdmin is nil unless a rotation of the admin key was cut short.
	NextAdmin ed25519.PrivateKey
}

// String keeps the secrets out of logs.
func (k Keys) String() string { return "keys of swarm " + k.Swarm.String() }

// GoString is String.
func (k Keys) GoString() string { return k.String() }

// keyFileVersion is the lowest that can express a file. So a release that knows no former
// archives, and would hide their pins, refuses only the homes that have some.
func keyFileVersion(hasFormer bool) uint {
	if hasFormer {
		return 2
	}
	return 1
}

// Each file is written at the moment when its contents become known. Only an import
// replaces node.json, and keeps all that it held.
const (
	nodeFile      = "node.json"
	swarmFile     = "swarm.json"
	adminFile     = "admin.json"
	nextAdminFile = "admin-next.json"
)

// keyFile is the form of every file in keys/; each uses some of the fields.
type keyFile struct {
	Version  uint   `json:"version"`
	Identity secret `json:"identity,omitempty"`
	archiveKeys
	Former []archiveKeys `json:"former,omitempty"`
	Swarm  secret        `json:"swarm,omitempty"`
	PSK    secret        `json:"psk,omitempty"`
	Admin  secret        `json:"admin,omitempty"`
}

// secret is 32 bytes, or none.
type secret []byte

func (s secret) MarshalText() ([]byte, error) { return []byte(sign.Format([32]byte(s))), nil }

func (s *secret) UnmarshalText(text []byte) error {
	raw, err := sign.Parse("key", string(text))
	if err != nil {
		// The parser's error would quote what is left of a secret.
		return errors.New("a key is not 52 letters and digits")
	}
	*s = raw[:]
	return nil
}

func newSecret() secret {
	s := make(secret, 32)
	rand.Read(s)
	return s
}

// Keys reads keys/. If there are none, the error wraps fs.ErrNotExist.
func (h Home) Keys() (Keys, error) {
	node, err := h.readKeyFile(nodeFile, func(f keyFile) bool {
		return f.Identity != nil && !f.damaged() && !slices.ContainsFunc(f.Former, archiveKeys.damaged)
	})
	if errors.Is(err, fs.ErrNotExist) {
		return Keys{}, fmt.Errorf("this home has no keys (%w): run `avidp2p swarm create` or `avidp2p daemon --join INVITE`, or put your backup of keys/ there", err)
	} else if err != nil {
		return Keys{}, err
	}
	k := Keys{
		Identity: ed25519.NewKeyFromSeed(node.Identity), Writer: ed25519.NewKeyFromSeed(node.Writer),
		Age: node.Age, S3AccessKey: node.S3AccessKey, S3SecretKey: node.S3SecretKey,
	}
	for _, former := range node.Former {
		k.Former = append(k.Former, former.archive())
	}
	swarm, err := h.readKeyFile(swarmFile, func(f keyFile) bool { return f.Swarm != nil })
	if err == nil {
		k.Swarm, k.PSK = sign.SwarmID(swarm.Swarm), swarm.PSK
	} else if !errors.Is(err, fs.ErrNotExist) {
		return Keys{}, err
	}
	if k.Admin, err = h.readAdminKey(adminFile); err != nil {
		return Keys{}, err
	}
	if k.NextAdmin, err = h.readAdminKey(nextAdminFile); err != nil {
		return Keys{}, err
	}
	return k, nil
}

// EnsureKeys is Keys, but first makes the node's own keys in a home that has
// none. It refuses to if the rest of keys/ shows that they have been lost.
func (h Home) EnsureKeys() (Keys, error) {
	k, err := h.Keys()
	if !errors.Is(err, fs.ErrNotExist) {
		return k, err
	}
	if _, err := readText(h.keyPath(swarmFile)); err == nil {
		return Keys{}, fault.Conflict.Errorf("%s is missing: restore it from your backup of keys/, or use a new --home", h.keyPath(nodeFile))
	}
	identity, err := age.GenerateX25519Identity()
	if err != nil {
		return Keys{}, err
	}
	err = h.createKeyFile(nodeFile, keyFile{Identity: newSecret(), archiveKeys: archiveKeys{
		Writer: newSecret(), Age: identity.String(),
		S3AccessKey: rand.Text()[:20], S3SecretKey: (rand.Text() + rand.Text())[:40],
	}})
	if err != nil {
		return Keys{}, err
	}
	return h.Keys()
}

// BindSwarm records for good which swarm the keys belong to. psk is nil or 32 bytes.
func (h Home) BindSwarm(id sign.SwarmID, psk []byte) error {
	if len(psk) != 0 && len(psk) != 32 {
		return fault.Malformed.Errorf("a pre-shared key has 32 bytes, not %d", len(psk))
	}
	return h.createKeyFile(swarmFile, keyFile{Swarm: id[:], PSK: psk})
}

// StageAdminKey returns the key that is to become the admin key, making it if
// there is none. It is on disk before any descriptor can name it.
func (h Home) StageAdminKey() (ed25519.PrivateKey, error) {
	if key, err := h.readAdminKey(nextAdminFile); key != nil || err != nil {
		return key, err
	}
	seed := newSecret()
	if err := h.createKeyFile(nextAdminFile, keyFile{Admin: seed}); err != nil {
		return nil, err
	}
	return ed25519.NewKeyFromSeed(seed), nil
}

// CommitAdminKey replaces the admin key with the staged one. Call it only once
// a descriptor that names the staged key is on disk.
func (h Home) CommitAdminKey() error {
	return durable.Rename(h.keyPath(nextAdminFile), h.keyPath(adminFile))
}

func (h Home) keyPath(name string) string { return filepath.Join(h.KeysDir(), name) }

func (h Home) readAdminKey(name string) (ed25519.PrivateKey, error) {
	f, err := h.readKeyFile(name, func(f keyFile) bool { return f.Admin != nil })
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return ed25519.NewKeyFromSeed(f.Admin), nil
}

func (h Home) readKeyFile(name string, complete func(keyFile) bool) (keyFile, error) {
	text, err := readText(h.keyPath(name))
	if err != nil {
		return keyFile{}, err
	}
	var probe struct {
		Version uint
		Former  json.RawMessage
	}
	if json.Unmarshal([]byte(text), &probe) == nil && probe.Version != 0 {
		if err := codec.CheckVersion(probe.Version, keyFileVersion(probe.Former != nil)); err != nil {
			return keyFile{}, fmt.Errorf("%s: %w", h.keyPath(name), err)
		}
	}
	var f keyFile
	if json.Unmarshal([]byte(text), &f) != nil || f.Version == 0 || !complete(f) {
		return keyFile{}, fmt.Errorf("%s is damaged: restore it from your backup of keys/", h.keyPath(name))
	}
	return f, nil
}

func (f keyFile) encode() ([]byte, error) {
	f.Version = keyFileVersion(len(f.Former) > 0)
	text, err := json.MarshalIndent(f, "", "  ")
	return append(text, '\n'), err
}

func (h Home) createKeyFile(name string, f keyFile) error {
	text, err := f.encode()
	if err != nil {
		return err
	}
	err = durable.Create(h.keyPath(name), text)
	if errors.Is(err, fs.ErrExist) {
		return fault.Conflict.Errorf("%s exists already, and keys are never overwritten: use another --home", h.keyPath(name))
	}
	return err
}
