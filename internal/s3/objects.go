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
