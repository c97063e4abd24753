package s3

import (
	"cmp"
	"context"
	"io"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/fxamacker/cbor/v2"
	"github.com/valyala/fasthttp"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// The headers that an object keeps from the request that wrote it.
const (
	cacheControl       = "cache-control"
	contentDisposition = "content-disposition"
	contentEncoding    = "content-encoding"
	contentLanguage    = "content-language"
	contentType        = "content-type"
	expires            = "expires"
)

func keptHeaders(request *fasthttp.RequestCtx) fields {
	kept := fields{}
	for _, name := range []string{cacheControl, contentDisposition, contentEncoding, contentLanguage, contentType, expires} {
		value := header(request, name)
		if name == contentEncoding {
			// This one describes the request, not the object.
			codings := slices.DeleteFunc(strings.Split(value, ","), func(c string) bool { return strings.TrimSpace(c) == "aws-chunked" })
			value = strings.TrimSpace(strings.Join(codings, ","))
		}
		if value != "" {
			kept[cbor.ByteString(name)] = cbor.ByteString(value)
		}
	}
	return kept
}

// labelsOf returns all that a request says about its object, but for the data.
// versitygw would overlook the metadata in a presigned URL.
func labelsOf(request *fasthttp.RequestCtx) (attributes, error) {
	all := map[string]string{}
	for rawName, rawValue := range request.Request.Header.All() {
		name, value := strings.ToLower(string(rawName)), string(rawValue)
		if earlier, repeated := all[name]; repeated {
			value = earlier + "," + value
		}
		all[name] = value
	}
	metadata, err := utils.ExtractMetadataFromFields(all)
	if err != nil {
		return attributes{}, err
	}
	labels := attributes{Headers: keptHeaders(request), Metadata: toFields(metadata), Public: all["x-amz-acl"] == access.PublicRead}
	if labels.Tags, err = parseTags(all["x-amz-tagging"]); err != nil {
		return labels, err
	}
	if labels.Class, err = requestedClass(request); err != nil {
		return labels, err
	}
	labels.lockFields, err = requestedLock(request)
	return labels, err
}

// precheckWrite refuses the write of an object that its transaction would refuse now.
func (b *backend) precheckWrite(bucket string, labels attributes, check func(catalog.View) error) error {
	return b.precheck(func(view catalog.View) error { return cmp.Or(check(view), lockable(bucket, labels.lockFields)(view)) })
}

// receive stores a request's body, until release is called.
func (b *backend) receive(request *fasthttp.RequestCtx, body io.Reader, size int64, algorithm types.ChecksumAlgorithm, class types.StorageClass) (_ item, release func(), _ error) {
	p, err := newPayload(request, body, size, algorithm)
	if err != nil {
		return item{}, nil, err
	}
	defer p.close()
	data, release, err := b.catalog.WriteIn(b.ctx, b.classOf(class), p.stored(), size)
	if err != nil {
		return item{}, nil, err
	}
	return item{p.describe().now(), data.Slice(0, p.read)}, release, nil
}

// commit writes an upload or a part, if check agrees at that moment.
func (b *backend) commit(key string, it item, check func(catalog.View) error) error {
	encoded := it.encode()
	return b.catalog.Update(func(txn *catalog.Txn) error {
		txn.Put(key, encoded, it.data)
		return check(txn.View)
	})
}

func (b *backend) PutObject(ctx context.Context, in s3response.PutObjectInput) (out s3response.PutObjectOutput, _ error) {
	request := requestOf(ctx)
	labels, err := labelsOf(request)
	if err != nil {
		return out, err
	}
	check := writable(request, *in.Bucket, *in.Key)
	if err := b.precheckWrite(*in.Bucket, labels, check); err != nil {
		return out, err
	}
	object, release, err := b.receive(request, in.Body, *in.ContentLength, in.ChecksumAlgorithm, labels.Class)
	if err != nil {
		return out, err
	}
	defer release()
	object.attributes = labels.withDigest(object.attributes)
	written, err := b.addVersion(*in.Bucket, *in.Key, object, check)
	if err != nil {
		return out, err
	}
	b.announceWrite(request, written)
	out.ETag, out.ChecksumType = object.etag(), object.checksumType()
	setChecksum(&out, object.Algorithm, object.Checksum)
	return out, nil
}
