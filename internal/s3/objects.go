package s3

import (
	"net/http"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/valyala/fasthttp"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// found is a version, with what an answer says about its surroundings.
type found struct {
	version
	view      catalog.View
	versioned bool
}

func (h *history) found(v version) found { return found{v, h.view, h.versioned()} }

// lookUp returns the version that a request names, which may be a delete marker.
func lookUp(view catalog.View, bucket, key, id string) (found, error) {
	h, err := openHistory(view, bucket, key)
	if err != nil {
		return found{}, err
	}
	v, err := h.require(id)
	return h.found(v), err
}

func (b *backend) viewVersion(bucket, key, id string) (found, error) {
	view, err := b.catalog.View()
	if err != nil {
		return found{}, err
	}
	return lookUp(view, bucket, key, id)
}

// holdVersion keeps the version's data in the swarm until release is called.
func (b *backend) holdVersion(bucket, key, id string) (_ found, release func(), _ error) {
	at := objectPrefix(bucket) + key
	if view, err := b.catalog.Peek(); err == nil && id != "" {
		if guess, err := lookUp(view, bucket, key, id); err == nil {
			at = guess.at
		}
	}
	for {
		view, release, err := b.catalog.Hold(at)
		if err != nil {
			return found{}, nil, err
		}
		f, err := lookUp(view, bucket, key, id)
		if err == nil && (f.at == at || f.Marker) {
			return f, release, nil
		}
		if release(); err != nil {
			return found{}, nil, err
		}
		at = f.at // it has moved since
	}
}

// change runs edit on a key's history, and commits what it does. If that leaves the version
// under a compliance lock, it returns only once the seats enforce it.
func (b *backend) change(bucket, key string, edit func(*catalog.Txn, *history) (version, error)) (f found, err error) {
	err = b.catalog.Update(func(txn *catalog.Txn) error {
		h, err := openHistory(txn.View, bucket, key)
		if err != nil {
			return err
		}
		v, err := edit(txn, h)
		if err != nil {
			return err
		}
		f = h.found(v)
		_, err = h.save(txn, b.now())
		return err
	})
	if err == nil {
		err = b.enforce(f.version)
	}
	if err == nil {
		// A transaction's view is not to be used after it.
		f.view, err = b.catalog.Peek()
	}
	return f, err
}

// addVersion writes an object, if check agrees at that moment.
func (b *backend) addVersion(bucket, key string, object item, check func(catalog.View) error) (found, error) {
	return b.change(bucket, key, func(txn *catalog.Txn, h *history) (version, error) {
		if err := check(txn.View); err != nil {
			return version{}, err
		}
		return h.add(object, b.now())
	})
}

// amend changes what may change about a version that is no delete marker.
func (b *backend) amend(bucket, key, id string, edit func(*history, *version) error) (found, error) {
	return b.change(bucket, key, func(_ *catalog.Txn, h *history) (version, error) {
		v, err := h.require(id)
		if err == nil && v.Marker {
			err = errMarker(id)
		}
		if err == nil {
			err = edit(h, &v)
			h.set(v)
		}
		return v, err
	})
}

// errMarker is the answer to a request that names a delete marker by that id.
func errMarker(id string) error {
	if id == "" {
		return errNoSuchKey
	}
	return s3err.GetAPIError(s3err.ErrMethodNotAllowed)
}

// announce says which version a request has reached by that id, and refuses a delete marker.
func (f found) announce(request *fasthttp.RequestCtx, id string) error {
	response := &request.Response.Header
	if f.versioned {
		response.Set("x-amz-version-id", f.shownID())
	}
	if !f.Marker {
		return nil
	}
	response.Set("x-amz-delete-marker", "true")
	if id != "" {
		response.Set("Allow", http.MethodDelete)
		response.SetLastModified(f.modified())
	}
	return errMarker(id)
}

// announceWrite gives the headers that the answers to all writes of an object have.
func (b *backend) announceWrite(request *fasthttp.RequestCtx, f found) {
	if !f.Null {
		request.Response.Header.Set("x-amz-version-id", f.ID)
	}
	b.announceEncryption(request, f.data)
	announceExpiry(request, f)
}

func (b *backend) announceEncryption(request *fasthttp.RequestCtx, data catalog.Data) {
	if b.encrypt && data.Encrypted() {
		request.Response.Header.Set("x-amz-server-side-encryption", string(types.ServerSideEncryptionAes256))
	}
}
