package s3

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// Further access keys are entries of the catalog, so they outlive the gateway's disk.
const accessKeyPrefix = "k"

// findKey returns the zero Key if there is none with that id.
func findKey(view catalog.View, id string) (access.Key, error) {
	entry, err := view.Get(accessKeyPrefix + id)
	if err != nil || entry == nil {
		return access.Key{}, err
	}
	return access.DecodeKey(entry.Meta)
}

func allKeys(view catalog.View) (keys []access.Key, _ error) {
	for entry, err := range under(view, accessKeyPrefix, "") {
		if err != nil {
			return nil, err
		}
		key, err := access.DecodeKey(entry.Meta)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}

// CreateKey makes a further access key. Only its result has the secret.
func (s *Server) CreateKey(_ context.Context, r api.S3KeyRequest) (api.S3Key, error) {
	key, err := access.NewKey(r, time.Now())
	if err != nil {
		return api.S3Key{}, err
	}
	if err := s.backend.needsLevel2("a further S3 key"); err != nil {
		return api.S3Key{}, fault.Conflict.Errorf("%s", s3Error(err).BaseError().Description)
	}
	err = s.backend.catalog.Update(func(txn *catalog.Txn) error {
		keys, err := allKeys(txn.View)
		switch {
		case err != nil:
			return err
		case slices.ContainsFunc(keys, func(k access.Key) bool { return k.Name == key.Name }):
			return fault.Conflict.Errorf("there is an S3 key named %[1]s already: choose another name, or run `avidp2p s3 key rm %[1]s` first", key.Name)
		case len(keys) >= access.MaxKeys:
			return fault.TooLarge.Errorf("there are %d S3 keys already: remove one with `avidp2p s3 key rm`", len(keys))
		}
		txn.Put(accessKeyPrefix+key.ID, key.Encode(), nil)
		return nil
	})
	if err != nil {
		return api.S3Key{}, err
	}
	made := key.Describe()
	made.SecretKey = key.Secret
	return made, nil
}

// Keys lists the further access keys, and then those of each former archive.
func (s *Server) Keys(ctx context.Context) (api.S3Keys, error) {
	view, err := s.backend.catalog.View()
	if err != nil {
		return api.S3Keys{}, err
	}
	keys, err := allKeys(view)
	slices.SortFunc(keys, func(a, b access.Key) int { return strings.Compare(a.Name, b.Name) })
	listed := make([]api.S3Key, len(keys))
	for i, key := range keys {
		listed[i] = key.Describe()
	}
	for _, other := range s.Formers() {
		former, formerErr := other.Keys(ctx)
		for _, key := range former.Keys {
			key.Former = true
			listed = append(listed, key)
		}
		err = cmp.Or(err, formerErr)
	}
	return api.S3Keys{Keys: listed}, err
}

// RemoveKey ends a further access key, and with it every URL and form that it signed. If
// several archives have a key of that name, it ends the one that Keys lists first.
func (s *Server) RemoveKey(_ context.Context, name string) (removed api.S3Key, err error) {
	for _, server := range append([]*Server{s}, s.Formers()...) {
		if removed, err = server.removeKey(name); !fault.NotFound.Is(err) {
			removed.Former = server != s
			break
		}
	}
	return removed, err
}

func (s *Server) removeKey(name string) (removed api.S3Key, _ error) {
	err := s.backend.catalog.Update(func(txn *catalog.Txn) error {
		keys, err := allKeys(txn.View)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(keys, func(k access.Key) bool { return k.Name == name })
		if i < 0 {
			return fault.NotFound.Errorf("there is no S3 key named %.70q; `avidp2p s3 key ls` lists them", name)
		}
		removed = keys[i].Describe()
		txn.Delete(accessKeyPrefix + keys[i].ID)
		return nil
	})
	return removed, err
}
