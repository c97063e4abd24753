package s3

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func (g *gateway) enableLocks(rule *types.DefaultRetention) {
	same(g.t, g.versioning("Enabled"), "")
	configuration := &types.ObjectLockConfiguration{ObjectLockEnabled: "Enabled", Rule: &types.ObjectLockRule{DefaultRetention: rule}}
	must(g.PutObjectLockConfiguration(ctx, &sdk.PutObjectLockConfigurationInput{Bucket: bucket, ObjectLockConfiguration: configuration}))
}

func inDays(days int) *time.Time {
	return new(time.Now().Add(time.Duration(days) * day).Truncate(time.Second))
}

func lockedFor(mode types.ObjectLockMode, days int) func(*sdk.PutObjectInput) {
	return func(in *sdk.PutObjectInput) { in.ObjectLockMode, in.ObjectLockRetainUntilDate = mode, inDays(days) }
}

func (g *gateway) retain(key, id string, mode types.ObjectLockRetentionMode, until *time.Time, bypass bool) string {
	return code(g.PutObjectRetention(ctx, &sdk.PutObjectRetentionInput{
		Bucket: bucket, Key: &key, VersionId: &id, BypassGovernanceRetention: &bypass, Retention: &types.ObjectLockRetention{Mode: mode, RetainUntilDate: until},
	}))
}

func (g *gateway) pins(space string) []stripe.Pin {
	return must(g.store.Pins(ctx, stripe.Query{Space: space})).Pins
}

func TestWhoMayLiftALock(t *testing.T) {
	g := start(t)
	same(t, code(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("k"), ObjectLockLegalHoldStatus: "ON"})), "InvalidRequest")
	g.enableLocks(&types.DefaultRetention{Mode: governance, Days: aws.Int32(2)})
	same(t, g.versioning("Suspended"), "InvalidBucketState")

	governed, strict := g.putVersion("k", nil), g.putVersion("k", nil, lockedFor("COMPLIANCE", 2))
	held := g.putVersion("k", nil, func(in *sdk.PutObjectInput) { in.ObjectLockLegalHoldStatus = "ON" })
	same(t, g.expectVersion("k", governed, nil).ObjectLockMode, "GOVERNANCE")
	same(t, len(g.pins(catalog.LockSpace)), 1)
	for i, got := range []string{
		g.deleteVersion("k", governed, false), g.deleteVersion("k", strict, true), g.deleteVersion("k", held, true),
		g.retain("k", governed, governance, inDays(1), false), g.retain("k", governed, "", nil, false),
		g.retain("k", strict, compliance, inDays(1), true), g.retain("k", strict, governance, inDays(9), true), g.retain("k", strict, "", nil, true),
		g.newKey("writer", "write").deleteVersion("k", governed, true),
	} {
		if got != "AccessDenied" {
			t.Errorf("attempt %d: %q", i, got)
		}
	}
	same(t, g.retain("k", governed, "", nil, true), "")
	same(t, g.deleteVersion("k", governed, false), "")

	g.store.Advance(3 * day)
	same(t, g.deleteVersion("k", strict, false), "")
	same(t, g.deleteVersion("k", held, true), "AccessDenied")
	must(g.PutObjectLegalHold(ctx, &sdk.PutObjectLegalHoldInput{Bucket: bucket, Key: new("k"), LegalHold: &types.ObjectLockLegalHold{Status: "OFF"}}))
	same(t, g.deleteVersion("k", held, false), "")
}

func TestOnlyACommittedVersionIsLocked(t *testing.T) {
	g := start(t)
	g.enableLocks(&types.DefaultRetention{Mode: compliance, Years: aws.Int32(1)})
	failing := func(op stripetest.Op, after int) {
		g.store.SetHook(func(_ context.Context, call stripetest.Call) error {
			if call.Op == op {
				if after--; after < 0 {
					return fault.Unavailable.Errorf("down")
				}
			}
			return nil
		})
	}
	put := func() string {
		return code(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("k"), Body: strings.NewReader("data")}))
	}
	failing(stripetest.OpCommit, 0)
	same(t, put(), "ServiceUnavailable")
	same(t, len(g.pins(catalog.LockSpace)), 0)

	// The version is committed, and its lock is left to the next gateway.
	failing(stripetest.OpRead, 0)
	same(t, put(), "ServiceUnavailable")
	same(t, len(g.pins(catalog.LockSpace)), 0)
	g = g.crash()
	g.held()
	g.held()
	same(t, len(g.pins(catalog.LockSpace)), 1)
}

type lockedVersion struct {
	key, id string
	data    []byte
}

// lockEveryKind locks versions that came about in each way that there is.
func (g *gateway) lockEveryKind() []lockedVersion {
	old, small, big, part := noise(1, 30), noise(2, 100), noise(3, large), noise(4, minPartBytes)
	g.put("null", old)
	g.enableLocks(nil)
	all := []lockedVersion{
		{"null", nullID, old}, {"later", g.putVersion("later", big), big},
		{"small", g.putVersion("small", small, lockedFor("COMPLIANCE", 5)), small},
		{"small", g.putVersion("small", nil, lockedFor("COMPLIANCE", 5)), nil},
		{"../big", g.putVersion("../big", big, lockedFor("COMPLIANCE", 1)), big},
	}
	for _, i := range []int{0, 1, 4} {
		same(g.t, g.retain(all[i].key, all[i].id, compliance, inDays(5), false), "")
	}
	g.put("source", big[1:])
	copied := must(g.CopyObject(ctx, &sdk.CopyObjectInput{
		Bucket: bucket, Key: new("copy"), CopySource: new(*bucket + "/source"), ObjectLockMode: "COMPLIANCE", ObjectLockRetainUntilDate: inDays(5),
	}))
	g.enableLocks(&types.DefaultRetention{Mode: compliance, Days: aws.Int32(5)})
	u := g.createUpload("parts")
	joined := must(g.CompleteMultipartUpload(ctx, completion(u, g.uploadPart(u, 1, part), g.uploadPart(u, 2, small))))
	return append(all, lockedVersion{"copy", *copied.VersionId, big[1:]}, lockedVersion{"parts", *joined.VersionId, append(part, small...)})
}

// forge gives a true version other bytes, in further locks and in the catalog. It also adds
// another null version, and entries that cannot be read.
func (g *gateway) forge(v lockedVersion) {
	c := g.server.backend.catalog
	f := must(g.server.backend.viewVersion(*bucket, v.key, v.id))
	for seed := range uint64(3) {
		data, release, err := c.Write(ctx, bytes.NewReader(noise(100+seed, len(v.data))), int64(len(v.data)))
		check(g.t, err)
		must(c.Locks().Lock(ctx, catalog.Entry{Key: versionKey(*bucket, v.key, f.ID), Meta: f.encode(), Data: data}, *inDays(5)))
		renamed := f.attributes
		renamed.Metadata = fields{"by": "thief"}
		must(c.Locks().Lock(ctx, catalog.Entry{Key: versionKey(*bucket, v.key, f.ID), Meta: renamed.encode(), Data: f.data}, *inDays(5)))
		check(g.t, c.Update(func(txn *catalog.Txn) error {
			txn.Put(f.at, f.encode(), data)
			txn.Put(versionKey(*bucket, v.key, "junk"), []byte("junk"), nil)
			return nil
		}))
		release()
	}
}

func (g *gateway) unpinAllThatCanBe(spare string) {
	for _, pin := range append(g.pins(catalog.Space), g.pins(catalog.LockSpace)...) {
		if pin.Name != spare {
			same(g.t, fault.Retained.Is(g.store.Unpin(ctx, pin.ID)), pin.Space == catalog.LockSpace)
		}
	}
}

func TestRecoveryAfterATheft(t *testing.T) {
	heavy(t)
	for name, newCatalog := range map[string]bool{"the catalog lies": false, "the head leads nowhere": true} {
		t.Run(name, func(t *testing.T) {
			g := start(t)
			locked := g.lockEveryKind()
			for _, i := range []int{0, 1, 2} {
				g.forge(locked[i])
			}
			store := g.store.Crash()
			g.store = store
			if newCatalog {
				g.unpinAllThatCanBe("")
				check(t, must(store.Claim(ctx, catalog.Space)).Commit(ctx, kzgfree.CID{1}))
			} else {
				for _, pin := range g.pins(catalog.Space) {
					if pin.Name == "data" {
						check(t, store.Unpin(ctx, pin.ID))
					}
				}
			}
			store.Advance(2 * day)

			g = launch(t, store)
			var archive bytes.Buffer
			check(t, g.server.Export(ctx, &archive))
			exported := map[string][]byte{}
			for files := tar.NewReader(&archive); ; {
				file, err := files.Next()
				if errors.Is(err, io.EOF) {
					break
				}
				exported[file.Name] = must(io.ReadAll(files))
			}
			same(t, len(exported), len(locked)+1)
			same(t, bytes.Equal(exported["buckets/"+*bucket+"/%2E%2E/big@"+locked[4].id], locked[4].data), true)
			same(t, bytes.Equal(exported["buckets/"+*bucket+"/small@"+locked[2].id], locked[2].data), true)

			report := must(g.server.Recover(ctx, api.S3RecoverOptions{}))
			if report.NewCatalog != newCatalog || report.Failed > 0 || report.Ignored < 9 || !report.Kept {
				t.Errorf("%+v", report)
			}
			g = g.crash()
			report = must(g.server.Recover(ctx, api.S3RecoverOptions{Free: true}))
			same(t, fmt.Sprint(report.Restored, report.Kept), "0 false")
			g.history()
			for _, v := range locked {
				same(t, g.expectVersion(v.key, v.id, v.data).Metadata["by"], "")
				same(t, g.deleteVersion(v.key, v.id, true), "AccessDenied")
			}
			// The versions have pins of their own again, and outlive their locks.
			g.store.Advance(9 * day)
			g.held()
			same(t, len(g.pins(catalog.LockSpace)), 0)
			for _, v := range locked {
				g.expectVersion(v.key, v.id, v.data)
			}
		})
	}
}

func TestRecoveryDestroysNothingOnAGuess(t *testing.T) {
	g := start(t)
	g.enableLocks(nil)
	g.putVersion("locked", []byte("locked"), lockedFor("COMPLIANCE", 1))
	g.put("plain", noise(1, large))
	term := must(g.store.Claim(ctx, catalog.Space))
	head, _ := term.Head()

	// The log is only out of reach.
	store := g.store.Crash()
	store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpHeader && call.CID == head {
			return fault.Unavailable.Errorf("down")
		}
		return nil
	})
	g = launch(t, store)
	_, err := g.server.Recover(ctx, api.S3RecoverOptions{})
	same(t, fault.Unavailable.Is(err) && strings.Contains(err.Error(), "--force"), true)

	same(t, must(g.server.Recover(ctx, api.S3RecoverOptions{Force: true})).Restored, 1)
	g.expect("locked", []byte("locked"))
	same(t, g.held() > large, true)
	must(g.server.Recover(ctx, api.S3RecoverOptions{Free: true}))
	same(t, g.held() < large/10, true)
}

func TestAHugeEntryDoesNotBlockARecovery(t *testing.T) {
	g := start(t)
	g.put("source", noise(2, large))
	source := must(g.server.backend.viewVersion(*bucket, "source", ""))
	// Each version fits a transaction, and the two together do not.
	huge, want := version{bucket: *bucket, key: "k"}, bytes.Repeat(noise(2, 1), 3000)
	for range 19_000 {
		huge.data = append(huge.data, source.data.Slice(0, 1)...)
	}
	must(g.server.backend.addVersion(*bucket, "k", item{data: huge.data[:len(want)]}, lockable(*bucket, lockFields{})))
	g.enableLocks(nil)
	same(t, g.retain("k", nullID, compliance, inDays(1), false), "")
	huge.Parts, huge.Null = slices.Repeat([]part{{Checksum: strings.Repeat("x", 120)}}, 11_500), true
	huge.ID = huge.idAt(1)
	check(t, g.server.backend.catalog.Update(func(txn *catalog.Txn) error {
		txn.Put(objectPrefix(*bucket)+"k", huge.encode(), huge.data)
		return nil
	}))
	report := must(g.server.Recover(ctx, api.S3RecoverOptions{}))
	same(t, fmt.Sprint(report.Restored, report.SetAside, report.Failed), "1 0 0")
	g.expectVersion("k", nullID, want)
	same(t, len(g.history()), 3)
}

func TestTwoLockedNullVersionsBothComeBack(t *testing.T) {
	g := start(t)
	g.put("k", []byte("true"))
	g.enableLocks(nil)
	same(t, g.retain("k", nullID, compliance, inDays(1), false), "")
	// A thief empties the catalog, and locks a null version of its own.
	check(t, g.server.backend.catalog.Update(func(txn *catalog.Txn) error {
		txn.Delete(objectPrefix(*bucket) + "k")
		txn.Put(bucketPrefix+*bucket, attributes{}.encode(), nil)
		return nil
	}))
	g.put("k", []byte("fake"))
	g.enableLocks(nil)
	same(t, g.retain("k", nullID, compliance, inDays(1), false), "")
	must(g.server.Recover(ctx, api.S3RecoverOptions{}))
	var texts []string
	g.history(func(key, id string) {
		data, _, err := g.read(sdk.GetObjectInput{Key: &key, VersionId: &id})
		same(t, err == nil && id != nullID, true)
		texts = append(texts, string(data))
	})
	same(t, fmt.Sprint(texts), "[fake true]")
}

func TestExtendingALockStoresNothingAgain(t *testing.T) {
	g := start(t)
	g.enableLocks(nil)
	for _, size := range []int{catalog.MaxInline, large} {
		id := g.putVersion("k", noise(1, size), lockedFor("COMPLIANCE", 1))
		before := g.store.Counters().PutBytes
		same(t, g.retain("k", id, compliance, inDays(3), false), "")
		if added := g.store.Counters().PutBytes - before; added > 2000 { // two records of the log
			t.Errorf("extending the lock of %d bytes stored %d", size, added)
		}
	}
	g.store.Advance(2 * day)
	g.held()
	same(t, len(g.pins(catalog.LockSpace)), 2)
}

func TestLevel1StaysOpenToTheRelease(t *testing.T) {
	store := stripetest.New(4)
	store.SetLevel(1)
	g := attach(t, store)
	must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: bucket}))
	g.put("k", []byte("data"))
	must(g.PutObjectTagging(ctx, &sdk.PutObjectTaggingInput{Bucket: bucket, Key: new("k"), Tagging: &types.Tagging{TagSet: []types.Tag{}}}))
	same(t, fmt.Sprint(g.history()), "[k null*]")
	same(t, g.versioning("Enabled"), "InvalidRequest")
	same(t, code(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: new("locked"), ObjectLockEnabledForBucket: new(true)})), "InvalidRequest")
	same(t, g.setRules(`<Expiration><Days>1</Days></Expiration>`), "InvalidRequest")
	headVersion := func() byte {
		head, _ := must(store.Claim(ctx, catalog.Space)).Head()
		return store.Payloads()[head][len("avs3")]
	}
	same(t, must(findObject(must(g.server.backend.catalog.View()), *bucket, "k")).versionFields, versionFields{})
	same(t, headVersion(), 1)

	store.SetLevel(2)
	g = attach(t, store.Twin())
	same(t, g.versioning("Enabled"), "")
	g.put("k", []byte("new"))
	g.expectVersion("k", nullID, []byte("data"))
	same(t, headVersion(), 2)
}

func TestVersionVector(t *testing.T) {
	v := version{bucket: "bkt", key: "key", item: item{attributes: attributes{
		Millis: 1_700_000_000_000, MD5: []byte{1}, Metadata: fields{"m": "v"}, Tags: fields{"t": "v"}, Class: "COMPACT",
		versionFields: versionFields{Null: true, Since: 2},
		lockFields:    lockFields{Mode: compliance, Until: 3, Hold: "ON", Enforced: 3, Record: kzgfree.CID{4}},
	}}}
	v.ID = v.idAt(orderAt(v.Millis))
	same(t, v.ID, "e8686301c9d5ffff10934fb826ca4958e30ad297ec4257be")
	same(t, hex.EncodeToString(v.encode()), "ae616541016167a141744176616da1416d417661741b0000018bcfe56800617601626c6503626c68624f4e626c6d6a434f4d504c49414e"+
		"4345626c7258200400000000000000000000000000000000000000000000000000000000000000626c750362736367434f4d5041435462"+
		"7669783065383638363330316339643566666666313039333466623832366361343935386533306164323937656334323537626562766e"+
		"f562767302")
	same(t, hex.EncodeToString(attributes{bucketFields: bucketFields{"Enabled", true, governance, 1, 2}}.encode()), "a76174006176016262640162626cf562626d6a474f5645524e414e434562627667456e61626c656462627902")
}
