package s3

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/fxamacker/cbor/v2"
	"github.com/valyala/fasthttp"
	vgw "github.com/versity/versitygw/backend"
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

// labelsOf returns the headers, metadata and tags that a request gives its object.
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
	tags, err := parseTags(all["x-amz-tagging"])
	return attributes{Headers: keptHeaders(request), Metadata: toFields(metadata), Tags: tags, Public: all["x-amz-acl"] == access.PublicRead}, err
}

// writable returns a check of the bucket and of the request's conditions.
func writable(request *fasthttp.RequestCtx, bucket, key string) func(catalog.View) error {
	ifMatch := utils.GetStringPtr(utils.TrimQuotes(header(request, "If-Match")))
	ifNoneMatch := utils.GetStringPtr(header(request, "If-None-Match"))
	who := callerOf(request)
	return func(view catalog.View) error {
		if err := who.mayWrite(view, bucket, key); err != nil {
			return err
		}
		if ifMatch == nil && ifNoneMatch == nil {
			return findBucket(view, bucket)
		}
		old, err := findObject(view, bucket, key)
		if err != nil && !errors.Is(err, errNoSuchKey) {
			return err
		}
		if ifMatch != nil && *ifMatch == "*" {
			return err
		}
		return vgw.EvaluateObjectPutPreconditions(old.etag(), ifMatch, ifNoneMatch, err == nil)
	}
}

// receive stores a request's body, until release is called.
func (b *backend) receive(request *fasthttp.RequestCtx, body io.Reader, size int64, algorithm types.ChecksumAlgorithm) (_ item, release func(), _ error) {
	p, err := newPayload(request, body, size, algorithm)
	if err != nil {
		return item{}, nil, err
	}
	defer p.close()
	data, release, err := b.catalog.Write(b.ctx, p.stored(), size)
	if err != nil {
		return item{}, nil, err
	}
	return item{p.describe().now(), data.Slice(0, p.read)}, release, nil
}

// commit writes an item under a key of the catalog, if check agrees at that moment.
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
	if err := b.precheck(check); err != nil {
		return out, err
	}
	object, release, err := b.receive(request, in.Body, *in.ContentLength, in.ChecksumAlgorithm)
	if err != nil {
		return out, err
	}
	defer release()
	object.Headers, object.Metadata, object.Tags = labels.Headers, labels.Metadata, labels.Tags
	object.Public = labels.Public
	if err := b.commit(objectPrefix(*in.Bucket)+*in.Key, object, check); err != nil {
		return out, err
	}
	out.ETag, out.ChecksumType = object.etag(), object.checksumType()
	setChecksum(&out, object.Algorithm, object.Checksum)
	return out, nil
}
