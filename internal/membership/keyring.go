package membership

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// keyring holds the node's keys, of which only the admin's change while it runs.
type keyring struct {
	*env
	mu   sync.Mutex
	keys config.Keys
}

func (k *keyring) get() config.Keys {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.keys
}

// stageAdminKey saves the key that a rotation is about to name.
func (k *keyring) stageAdminKey() (sign.PublicKey, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	next, err := k.home.StageAdminKey()
	if err != nil {
		return sign.PublicKey{}, fmt.Errorf("cannot save a new admin key: %w", err)
	}
	k.keys.NextAdmin = next
	return sign.Public(next), nil
}

// adminKey returns the key that signs the epoch after d. It finishes a rotation
// that was cut short.
func (k *keyring) adminKey(d *swarm.Descriptor) (ed25519.PrivateKey, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if next := k.keys.NextAdmin; next != nil && sign.Public(next) == d.Admin() {
		if err := k.home.CommitAdminKey(); err != nil {
			return nil, fmt.Errorf("cannot put the new admin key in place: %w", err)
		}
		k.keys.Admin, k.keys.NextAdmin = next, nil
	}
	_, member := d.Member(k.self)
	switch {
	case k.keys.Admin == nil:
		return nil, fault.Forbidden.Errorf("this node is not the admin: run the command on %s, or copy keys/admin.json from there and restart this daemon", d.Name(d.AdminNode()))
	case sign.Public(k.keys.Admin) != d.Admin():
		return nil, fault.Forbidden.Errorf("this node is not the admin: its keys/admin.json has been rotated out or is another swarm's; run the command on %s, or restore the current key", d.Name(d.AdminNode()))
	case !member:
		return nil, fault.Forbidden.Errorf("this node is not a member, so it cannot be the admin: put keys/admin.json on one that is")
	}
	return k.keys.Admin, nil
}

// ensureKeys makes keys only for a home that has never had any.
func ensureKeys(home config.Home) (config.Keys, error) {
	if _, err := home.Keys(); errors.Is(err, fs.ErrNotExist) && exists(descriptorsFile(home)) {
		return config.Keys{}, fault.Conflict.Errorf("the home %s has joined a swarm, but its keys/ is gone: restore it from your backup, or join as a new node with an empty --home", home)
	}
	return home.EnsureKeys()
}
