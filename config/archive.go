package config

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"filippo.io/age"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// maxArchives bounds a home's archives, since each listing of pins asks for those of all.
const maxArchives = 32

// Archive holds the keys that own and decrypt a set of pins and buckets. Machines that have the
// same Archive see the same pins.
type Archive struct {
	Writer ed25519.PrivateKey
	// Age is as in Keys.
	Age                      string
	S3AccessKey, S3SecretKey string
}

// String returns the public half of the writer key, which names the archive.
func (a Archive) String() string { return sign.Public(a.Writer).String() }

// GoString keeps the secrets out of logs.
func (a Archive) GoString() string { return a.String() }

// Archives returns the archive that the node writes to, and then its former ones.
func (k Keys) Archives() []Archive {
	return append([]Archive{{k.Writer, k.Age, k.S3AccessKey, k.S3SecretKey}}, k.Former...)
}

// AgeIdentities returns the encryption keys of all archives, as the text of an age key file.
func (k Keys) AgeIdentities() string {
	var lines []string
	for _, a := range k.Archives() {
		lines = append(lines, a.Age)
	}
	return strings.Join(lines, "\n")
}

// archiveKeys is an Archive in a file.
type archiveKeys struct {
	Writer      secret `json:"writer,omitempty"`
	Age         string `json:"age,omitempty"`
	S3AccessKey string `json:"s3_access_key,omitempty"`
	S3SecretKey string `json:"s3_secret_key,omitempty"`
}

func (a archiveKeys) damaged() bool {
	_, err := age.ParseX25519Identity(a.Age)
	return err != nil || a.Writer == nil || a.S3AccessKey == "" || a.S3SecretKey == ""
}

func (a archiveKeys) archive() Archive {
	return Archive{ed25519.NewKeyFromSeed(a.Writer), a.Age, a.S3AccessKey, a.S3SecretKey}
}

func (k Keys) archiveKeys() (all []archiveKeys) {
	for _, a := range k.Archives() {
		all = append(all, archiveKeys{a.Writer.Seed(), a.Age, a.S3AccessKey, a.S3SecretKey})
	}
	return all
}

// Import is the outcome of ImportKeys.
type Import struct {
	// Keys is what the home holds now.
	Keys Keys
	// Added counts the archives that were new to it.
	Added int
	// Switched means that the home had an archive before, and now writes to another.
	Switched bool
}

// ImportKeys adds the archives of an export to the home, and makes the home if need be. The
// daemon must be stopped. The home keeps its identity and every key that it had. From now on it
// writes to the archive that the exporting node wrote to, unless it had that one already.
//
// All of that is one write of one file, so a crash leaves the home as it was or as it is to be.
func (h Home) ImportKeys(from Export) (_ Import, err error) {
	if err := h.checkOwner(); err != nil {
		return Import{}, err
	}
	unlock, err := h.Lock()
	if fault.Conflict.Is(err) {
		return Import{}, fault.Conflict.Errorf("a daemon is running on the home %s: stop it, import the keys, and start it again", h)
	} else if err != nil {
		return Import{}, err
	}
	defer func() { err = errors.Join(err, unlock()) }()

	identity, had, err := h.keysBeforeImport(from)
	if err != nil {
		return Import{}, err
	}
	all, err := mergeArchives(had, from.archives)
	if err != nil {
		return Import{}, err
	}
	result := Import{Added: len(all) - len(had), Switched: had != nil && !bytes.Equal(had[0].Writer, all[0].Writer)}
	if result.Added > 0 {
		text, err := keyFile{Identity: identity, archiveKeys: all[0], Former: all[1:]}.encode()
		if err == nil {
			err = durable.Replace(h.keyPath(nodeFile), text)
		}
		if err != nil {
			return Import{}, fmt.Errorf("cannot save the keys: %w", err)
		}
	}
	if result.Keys, err = h.Keys(); err != nil {
		return Import{}, err
	}
	return result, h.noteExported(from.archives)
}

// keysBeforeImport returns a new identity, and no archive, for a home that has never had keys.
func (h Home) keysBeforeImport(from Export) (identity secret, _ []archiveKeys, _ error) {
	keys, err := h.Keys()
	if errors.Is(err, fs.ErrNotExist) {
		for _, trace := range []string{h.keyPath(swarmFile), h.path("swarm/descriptors")} {
			if _, err := os.Lstat(trace); err == nil {
				return nil, nil, fault.Conflict.Errorf("the home %s has joined a swarm, but its keys/%s is gone, and an export does not hold a node's identity: "+
					"import into an empty --home, and join with a new invite", h, nodeFile)
			}
		}
		return newSecret(), nil, nil
	} else if err != nil {
		return nil, nil, err
	}
	if none := (SwarmID{}); from.swarm != none && keys.Swarm != none && from.swarm != keys.Swarm {
		return nil, nil, fault.Conflict.Errorf("these keys are from swarm %s, but the home %s belongs to swarm %s: import them into another --home, and join their swarm there", from.swarm, h, keys.Swarm)
	}
	return keys.Identity.Seed(), keys.archiveKeys(), nil
}

// mergeArchives returns the archives of both lists, with the one to write to first.
func mergeArchives(had, imported []archiveKeys) ([]archiveKeys, error) {
	all := slices.Clone(had)
	for i, a := range imported {
		at := slices.IndexFunc(all, func(b archiveKeys) bool { return bytes.Equal(a.Writer, b.Writer) })
		switch {
		case at < 0 && i == 0:
			all = slices.Insert(all, 0, a)
		case at < 0:
			all = append(all, a)
		case all[at].Age != a.Age || all[at].S3AccessKey != a.S3AccessKey || all[at].S3SecretKey != a.S3SecretKey:
			return nil, fault.Conflict.Errorf("this home has the writer %s too, but with other encryption or S3 keys, so nothing was imported: use another --home", a.archive())
		}
	}
	if len(all) > maxArchives {
		return nil, fault.TooLarge.Errorf("a home holds the keys of at most %d archives, and this would make %d, so nothing was imported: use another --home", maxArchives, len(all))
	}
	return all, nil
}

// NoteExported records that an export of these keys has been saved.
func (h Home) NoteExported(k Keys) error { return h.noteExported(k.archiveKeys()) }

func (h Home) noteExported(archives []archiveKeys) error {
	for _, a := range archives {
		if !h.IsExported(a.archive()) {
			if err := durable.Replace(h.exportedMark(a.archive()), nil); err != nil {
				return fmt.Errorf("cannot note that the keys have a backup: %w", err)
			}
		}
	}
	return nil
}

// IsExported reports whether an archive's keys have been exported from this home, or came from an export.
func (h Home) IsExported(a Archive) bool {
	_, err := os.Stat(h.exportedMark(a))
	return err == nil
}

func (h Home) exportedMark(a Archive) string { return h.keyPath("exported-" + a.String()) }
