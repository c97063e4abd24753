package s3

import (
	"bytes"
	"context"
	"crypto/md5"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// Archive is one bucket with object lock, without HTTP. The simulator runs versions, locks,
// lifecycle rules and recovery through it, since the HTTP server cannot run in simulated time.
type Archive struct {
	buckets *bucketStore
	bucket  string
	cancel  context.CancelFunc
	upkeep  *upkeep
}

// ArchivedVersion describes a version in an Archive.
type ArchivedVersion struct {
	ID     string
	Marker bool
	// Class is the storage class, as S3 shows it.
	Class string
	// Until is the end of its retention, or before any date if it has none.
	Until time.Time
}

// OpenArchive is to an Archive what New is to a Server.
func OpenArchive(o catalog.Options, bucket string, now func() time.Time) *Archive {
	ctx, cancel := context.WithCancel(context.Background())
	b := openBuckets(ctx, o, now)
	return &Archive{buckets: b, bucket: bucket, cancel: cancel, upkeep: startUpkeep(b, o.TidyEvery, o.TidyEvery, 0)}
}

// Close stops all work.
func (a *Archive) Close() {
	a.cancel()
	a.buckets.catalog.Close()
	a.upkeep.jobs.Wait()
}

// Catalog returns what the bucket is kept in.
func (a *Archive) Catalog() *catalog.Catalog { return a.buckets.catalog }

// Prepare makes the bucket unless it exists, and gives it lifecycle rules in S3's XML.
func (a *Archive) Prepare(rules string) error {
	err := a.buckets.catalog.Update(func(txn *catalog.Txn) error {
		entry, err := txn.Get(bucketPrefix + a.bucket)
		if entry == nil {
			txn.Put(bucketPrefix+a.bucket, attributes{bucketFields: withLocking}.now().encode(), nil)
		}
		return err
	})
	if err != nil {
		return err
	}
	return a.buckets.setLifecycle(a.bucket, []byte(rules))
}

// Put writes a version, under a compliance lock unless until is zero.
func (a *Archive) Put(ctx context.Context, key string, value []byte, until time.Time) (id string, _ error) {
	data, release, err := a.buckets.catalog.Write(ctx, bytes.NewReader(value), int64(len(value)))
	if err != nil {
		return "", err
	}
	defer release()
	sum := md5.Sum(value)
	object := item{attributes{MD5: sum[:]}, data}
	if !until.IsZero() {
		object.Mode, object.Until = compliance, until.UnixMilli()
	}
	written, err := a.buckets.addVersion(a.bucket, key, object, func(catalog.View) error { return nil })
	return written.ID, kinded(err)
}

// Retain puts a version under a compliance lock, or extends that.
func (a *Archive) Retain(key, id string, until time.Time) error {
	_, err := a.buckets.setRetention(a.bucket, key, id, compliance, until, true)
	return kinded(err)
}

// Delete removes a version, and asks to bypass governance. With no id it adds a marker.
func (a *Archive) Delete(key, id string) error {
	outcomes, err := a.buckets.deleteAll(a.bucket, []types.ObjectIdentifier{{Key: &key, VersionId: &id}}, true)
	if err == nil {
		err = outcomes[0].err
	}
	return kinded(err)
}

// Versions lists those of a key, newest first.
func (a *Archive) Versions(key string) (versions []ArchivedVersion, _ error) {
	view, err := a.buckets.catalog.View()
	if err != nil {
		return nil, err
	}
	for id, more := "0", true; more; {
		p, err := versionsPage(view, a.bucket, listing{prefix: key, limit: 3}, key, id)
		if err != nil {
			return nil, kinded(err)
		}
		for _, entry := range p.entries {
			v, err := decodeVersion(entry)
			if err != nil {
				return nil, err
			}
			versions, id = append(versions, ArchivedVersion{v.ID, v.Marker, string(v.storageClass()), v.until()}), v.ID
		}
		more = p.truncated
	}
	return versions, nil
}

// Get returns the bytes of a version, as they are stored.
func (a *Archive) Get(ctx context.Context, key, id string) ([]byte, error) {
	f, release, err := a.buckets.holdVersion(a.bucket, key, id)
	if err != nil {
		return nil, kinded(err)
	}
	defer release()
	reader, err := a.buckets.catalog.Read(ctx, f.data)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	var value bytes.Buffer
	_, err = reader.WriteTo(&value)
	return value.Bytes(), err
}

// Collect is that of a Server.
func (a *Archive) Collect(ctx context.Context) error { return a.upkeep.collect(ctx) }

// Convert does now what the archive does by itself after the swarm has grown. It returns nil if
// nothing is left in older generations but the locks on former copies.
func (a *Archive) Convert(ctx context.Context) error { return a.upkeep.converter.convert(ctx) }

// Recover is that of a Server.
func (a *Archive) Recover(ctx context.Context, options api.S3RecoverOptions) (report api.S3Recovery, _ error) {
	err := recoverLocked(ctx, a.buckets, options, &report)
	return report, err
}

// kinded gives S3's own refusals a kind.
func kinded(err error) error {
	if err == nil || fault.KindOf(err) != fault.Other {
		return err
	}
	switch s3Error(err).BaseError().Code {
	case "AccessDenied":
		return fault.Retained.Errorf("%w", err)
	case "NoSuchBucket", "NoSuchKey", "NoSuchVersion":
		return fault.NotFound.Errorf("%w", err)
	}
	return err
}
