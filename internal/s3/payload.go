package s3

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/valyala/fasthttp"
	"github.com/versity/versitygw/s3api/middlewares"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/s3/form"
)

// payload is the data of an object or a part. It ends with io.EOF only if its
// length and every checksum are right, so nothing else gets sealed.
type payload struct {
	reader     io.Reader
	size, read int64
	hasher     *hasher
	wantMD5    []byte // nil if the client gave none
	checksum   func() string
	algorithm  types.ChecksumAlgorithm
	err        error
	// ofForm means that size is that of the whole form which has the data.
	ofForm bool

	// md5 is set at the end.
	md5 []byte
}

// newPayload verifies the checksum that the request has. Without one it computes
// that of algorithm, if any. The caller must close it.
func newPayload(request *fasthttp.RequestCtx, body io.Reader, size int64, algorithm types.ChecksumAlgorithm) (*payload, error) {
	if size < 0 {
		return nil, invalidArgument("the length is negative")
	}
	if size > maxPutBytes {
		return nil, s3err.GetEntityTooLargeErr(size, maxPutBytes)
	}
	p := &payload{reader: body, size: size, algorithm: algorithm, checksum: func() string { return "" }}
	_, p.ofForm = body.(*form.File)
	if given := request.Request.Header.Peek("Content-Md5"); given != nil {
		var err error
		if p.wantMD5, err = base64.StdEncoding.DecodeString(string(given)); err != nil || len(p.wantMD5) != md5.Size {
			return nil, s3err.GetInvalidDigestErr(string(given))
		}
	}
	if header(request, "X-Amz-Trailer") != "" {
		trailed, ok := body.(middlewares.ChecksumReader)
		if !ok || !strings.EqualFold(trailed.Algorithm(), string(algorithm)) {
			return nil, invalidRequest("x-amz-trailer needs an aws-chunked body with a trailer")
		}
		p.checksum = trailed.Checksum
	} else if algorithm != "" {
		checked, err := checksumReader(body, algorithm, header(request, "X-Amz-Checksum-"+string(algorithm)))
		if err != nil {
			return nil, err
		}
		p.reader, p.checksum = checked, checked.Sum
	}
	p.hasher = newHasher(size)
	return p, nil
}

func (p *payload) Read(buffer []byte) (n int, err error) {
	if p.err != nil {
		return 0, p.err
	}
	defer func() { p.err = err }()
	n, err = p.reader.Read(buffer)
	if p.read += int64(n); p.read > p.size {
		return 0, s3err.GetAPIError(s3err.ErrContentLengthMismatch)
	}
	p.hasher.write(buffer[:n])
	if !errors.Is(err, io.EOF) {
		return n, err
	}
	if p.read < p.size && !p.ofForm {
		return 0, errIncompleteBody
	}
	if p.md5 = p.hasher.sum(); p.wantMD5 != nil && !bytes.Equal(p.md5, p.wantMD5) {
		return 0, s3err.GetBadDigestErr(base64.StdEncoding.EncodeToString(p.md5), hex.EncodeToString(p.wantMD5))
	}
	return n, io.EOF
}

// stored returns the size bytes to store, of which the first p.read are the data.
func (p *payload) stored() io.Reader {
	if p.ofForm {
		return &padded{file: p, left: p.size}
	}
	return p
}

func (p *payload) close() { p.hasher.sum() }

// describe is for a payload that has been read to its end.
func (p *payload) describe() attributes {
	return attributes{MD5: p.md5, Algorithm: p.algorithm, Checksum: p.checksum()}
}

// hasher computes an MD5. That is the slowest step of an upload, so for a large
// one it runs on a goroutine of its own.
type hasher struct {
	hash hash.Hash
	// The goroutine takes chunks from full, and closes done. Both are nil without it.
	full  chan *pool.Buffer
	done  chan struct{}
	chunk *pool.Buffer
}

func newHasher(size int64) *hasher {
	h := &hasher{hash: md5.New()}
	if size <= hashChunks*hashChunkBytes {
		return h
	}
	full := make(chan *pool.Buffer, hashChunks)
	h.full, h.done = full, make(chan struct{})
	go func() {
		defer close(h.done)
		for chunk := range full {
			h.hash.Write(chunk.B)
			chunk.Release()
		}
	}()
	return h
}

func (h *hasher) write(p []byte) {
	if h.full == nil {
		h.hash.Write(p)
		return
	}
	for len(p) > 0 {
		if h.chunk == nil {
			h.chunk = pool.Get(hashChunkBytes)
			h.chunk.B = h.chunk.B[:0]
		}
		n := min(len(p), hashChunkBytes-len(h.chunk.B))
		h.chunk.B, p = append(h.chunk.B, p[:n]...), p[n:]
		if len(h.chunk.B) == hashChunkBytes {
			h.full <- h.chunk
			h.chunk = nil
		}
	}
}

// sum also ends the goroutine.
func (h *hasher) sum() []byte {
	if h.full != nil {
		close(h.full)
		<-h.done
		h.hash.Write(h.chunk.Bytes())
		h.chunk.Release()
		h.full, h.chunk = nil, nil
	}
	return h.hash.Sum(nil)
}

// checksumReader fails at the end of r unless want is its checksum, or empty.
func checksumReader(r io.Reader, algorithm types.ChecksumAlgorithm, want string) (*utils.HashReader, error) {
	checked, err := utils.NewHashReader(r, want, hashType(algorithm))
	if err != nil {
		return nil, s3err.GetAPIError(s3err.ErrInvalidChecksumAlgorithm)
	}
	return checked, nil
}

func hashType(algorithm types.ChecksumAlgorithm) utils.HashType {
	return utils.HashType(strings.ToLower(string(algorithm)))
}
