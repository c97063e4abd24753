package s3

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/valyala/fasthttp"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

const storageClassHeader = "x-amz-storage-class"

// classes has the storage classes that an object can have, but for STANDARD. That one is what
// S3 gives an object which names none, so it stands for the setting s3_class.
var classes = map[types.StorageClass]encoding.Class{
	types.StorageClassStandardIa:        encoding.Compact,
	types.StorageClassOnezoneIa:         encoding.Compact,
	types.StorageClassReducedRedundancy: encoding.Compact,
	types.StorageClassGlacierIr:         encoding.Compact,
	"COMPACT":                           encoding.Compact,
	"REGENERATING":                      encoding.Regenerating,
	"FULL_REDUNDANCY":                   encoding.Standard,
}

// requestedClass returns "" for STANDARD.
func requestedClass(request *fasthttp.RequestCtx) (types.StorageClass, error) {
	return parseClass(header(request, storageClassHeader))
}

func parseClass(text string) (types.StorageClass, error) {
	switch name := types.StorageClass(strings.ToUpper(text)); {
	case name == "", name == types.StorageClassStandard, name == types.StorageClassIntelligentTiering:
		return "", nil
	case name == types.StorageClassGlacier, name == types.StorageClassDeepArchive:
		// Clients would not read an object of these classes without restoring it first.
		return types.StorageClassGlacierIr, nil
	case classes[name] != 0:
		return name, nil
	}
	return "", apiError(http.StatusBadRequest, "InvalidStorageClass", "there is no such storage class: use STANDARD, COMPACT, REGENERATING or FULL_REDUNDANCY")
}

func (a attributes) storageClass() types.StorageClass {
	return cmp.Or(a.Class, types.StorageClassStandard)
}

func (b *bucketStore) classOf(name types.StorageClass) encoding.Class {
	return cmp.Or(classes[name], b.catalog.Class())
}

// dataForCopy returns the held data of a copy's source, as the copy is to have it. It stores the
// bytes anew only for another class, or if they must be encrypted and are not.
func (b *backend) dataForCopy(request *fasthttp.RequestCtx, source item, class types.StorageClass) (_ catalog.Data, release func(), _ error) {
	mustEncrypt := header(request, "x-amz-server-side-encryption") != "" && !source.data.Encrypted()
	if !mustEncrypt && (b.classOf(class) == b.classOf(source.Class) || source.data.Size() <= catalog.MaxInline) {
		return source.data, func() {}, nil
	}
	reader, err := b.catalog.Read(b.ctx, source.data)
	if err != nil {
		return nil, nil, err
	}
	defer reader.Close()
	return b.catalog.WriteIn(b.ctx, b.classOf(class), reader, source.data.Size())
}
