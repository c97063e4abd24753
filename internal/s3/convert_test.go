package s3

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// describeAll returns all that a client can learn of the versions, but for their bytes.
func (g *gateway) describeAll() string {
	lines := g.history()
	g.history(func(key, id string) {
		head, _ := g.HeadObject(ctx, &sdk.HeadObjectInput{Bucket: bucket, Key: &key, VersionId: &id, ChecksumMode: "ENABLED"})
		tags, _ := g.GetObjectTagging(ctx, &sdk.GetObjectTaggingInput{Bucket: bucket, Key: &key, VersionId: &id})
		lines = append(lines, string(must(json.Marshal(head)))+string(must(json.Marshal(tags))))
	})
	return strings.Join(lines, "\n")
}

func (g *gateway) convert() error { return g.server.Convert(ctx) }

// classes counts the large stripes of each class.
func (g *gateway) classes() string {
	count := map[encoding.Class]int{}
	for cid, payload := range g.store.Payloads() {
		if len(payload) > catalog.MaxInline {
			count[must(g.store.Header(ctx, cid)).Class()]++
		}
	}
	return fmt.Sprint(count)
}

// locksOn returns the dates of the locks whose records have so many seats, and how many end at each.
func (g *gateway) locksOn(seats int) map[int64]int {
	dates := map[int64]int{}
	for _, pin := range g.pins(catalog.LockSpace) {
		if must(g.store.Header(ctx, pin.Root)).Seats() == seats {
			dates[pin.RetainUntil.Unix()]++
		}
	}
	return dates
}

func TestBucketsConvertByThemselves(t *testing.T) {
	heavy(t)
	g := start(t)
	open, firstPart := g.createUpload("open"), noise(7, minPartBytes)
	part := g.uploadPart(open, 1, firstPart)
	g.putVersion("classy", noise(8, large), func(in *sdk.PutObjectInput) {
		in.StorageClass, in.Tagging, in.Metadata = "REGENERATING", new("a=b"), map[string]string{"m": "v"}
	})
	locked := g.lockEveryKind()
	must(g.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: new("later")}))
	g.store.Advance(2 * day)
	g.held()
	before, dates := g.describeAll(), g.locksOn(4)
	same(t, g.server.Conversion(), nil)

	g.store.Grow(7)
	same(t, g.server.Conversion().BytesLeft > 2*minPartBytes, true)
	eventually(t, "the conversion", func() bool { return g.server.Conversion() == nil })
	same(t, g.describeAll(), before)
	same(t, fmt.Sprint(g.locksOn(7)), fmt.Sprint(dates))
	same(t, strings.Contains(g.classes(), "regenerating:1"), true)

	// Nothing is searched or locked again after a restart.
	g = g.crash()
	puts := g.store.Counters().Puts
	check(t, g.convert())
	same(t, g.store.Counters().Puts, puts)
	same(t, len(must(bucketsToRelock(must(g.server.backend.catalog.View()), 1))), 0)

	// A recovery without the catalog gives each version once, and reads only the new copies.
	exported, report := g.export()
	same(t, fmt.Sprint(len(exported), report.Restored, report.Locks), fmt.Sprint(len(locked), len(locked), 2*len(locked)))
	report = must(g.server.Recover(ctx, api.S3RecoverOptions{}))
	same(t, fmt.Sprint(report.Restored, report.Ignored, report.Failed, g.server.Conversion()), "0 0 0 <nil>")
	same(t, g.describeAll(), before)

	// An extension does not hold the old generation for longer.
	same(t, g.retain(locked[1].key, locked[1].id, compliance, inDays(30), false), "")
	g.store.Advance(5 * day)
	g.held()
	same(t, g.store.Retire(4), true)
	for _, v := range locked {
		g.expectVersion(v.key, v.id, v.data)
	}
	must(g.CompleteMultipartUpload(ctx, completion(open, part, g.uploadPart(open, 2, []byte("end")))))
	g.expect("open", append(firstPart, "end"...))
}

func TestUploadsAndCopiesSpanAGrowth(t *testing.T) {
	g := start(t)
	u, first := g.createUpload("parts"), noise(1, minPartBytes)
	part := g.uploadPart(u, 1, first)
	g.put("source", noise(2, large))
	g.store.Grow(7)
	g.put("new", noise(3, large))
	same(t, g.store.StripesOn(7) >= 2, true)
	must(g.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("copy"), CopySource: new(*bucket + "/source")}))
	must(g.CompleteMultipartUpload(ctx, completion(u, part, g.uploadPart(u, 2, noise(4, large)))))
	for range 2 {
		g.expect("copy", noise(2, large))
		g.expect("parts", append(first[:minPartBytes:minPartBytes], noise(4, large)...))
		check(t, g.convert())
	}
	eventually(t, "the old generation to empty", func() bool { return g.store.Retire(4) })
}

func TestConvertingReadsTwiceAndWritesOnce(t *testing.T) {
	g := start(t)
	var size int64
	for i, length := range append(slices.Repeat([]int{20_000}, 40), large, large, minPartBytes) {
		g.put(fmt.Sprint(i), noise(uint64(i), length))
		size += int64(length)
	}
	must(g.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("copy"), CopySource: new(*bucket + "/42")}))
	held := g.held()
	before := g.store.Counters()
	g.store.Grow(7)
	check(t, g.convert())
	after := g.store.Counters()
	// What is held beside the objects is mostly the reserve, which is written anew.
	if read, put := after.ReadBytes-before.ReadBytes, after.PutBytes-before.PutBytes; read > 2*size*101/100 || put > held*101/100 || g.held() > held*101/100 {
		t.Errorf("%d bytes in %d: read %d, put %d, held %d", size, held, read, put, g.held())
	}
}

func TestALockWaitsForItsDataAndSaysWhy(t *testing.T) {
	g, id := startWithALock(t, noise(1, large))
	g.putVersion("small", []byte("small"), lockedFor("COMPLIANCE", 1))
	var unreadable atomic.Bool
	unreadable.Store(true)
	g.store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpRead && call.Bytes == large && unreadable.Load() {
			return fault.Unavailable.Errorf("down")
		}
		return nil
	})
	g.store.Grow(7)
	same(t, fault.Unavailable.Is(g.convert()), true)
	same(t, *g.server.Conversion(), api.S3Conversion{BytesLeft: large, LocksLeft: 1, Failed: 2, Error: *bucket + "/k: down"})
	same(t, len(g.pins(catalog.LockSpace)), 3)

	// The gateway fails between the switch and the new lock.
	unreadable.Store(false)
	g.store.SetHook(failing(stripetest.OpAdd, fault.Unavailable.Errorf("down")))
	same(t, fault.Unavailable.Is(g.convert()), true)
	same(t, g.server.Conversion().BytesLeft, 0)
	g = g.crash()
	check(t, g.convert())
	same(t, len(g.pins(catalog.LockSpace)), 4)
	g.expectVersion("k", id, noise(1, large))
}

func TestARecoveryFallsBackOnTheOldCopy(t *testing.T) {
	g, id := startWithALock(t, noise(1, large))
	g.store.Grow(7)
	check(t, g.convert())
	g.store = g.store.Crash()
	g.unpinAllThatCanBe("")
	check(t, must(g.store.Claim(ctx, catalog.Space)).Commit(ctx, kzgfree.CID{1}))
	g = launch(t, g.store)
	same(t, must(g.server.Recover(ctx, api.S3RecoverOptions{Free: true})).Restored, 1)
	same(t, g.server.Conversion(), nil)

	for cid, payload := range g.store.Payloads() {
		if len(payload) == large && must(g.store.Header(ctx, cid)).Seats() == 7 {
			g.store.Drop(cid)
		}
	}
	check(t, g.convert())
	report := must(g.server.Recover(ctx, api.S3RecoverOptions{}))
	same(t, fmt.Sprint(report.Locks, report.Ignored), "1 1")
	check(t, g.convert())
	same(t, len(g.pins(catalog.LockSpace)), 3)
	g.expectVersion("k", id, noise(1, large))
	same(t, len(g.history()), 1)
}

func TestALockIsRenewedWhileAnOldGenerationIsOutOfReach(t *testing.T) {
	g, id := startWithALock(t, noise(1, large))
	g.store.Grow(7)
	check(t, g.convert())
	g.store.Advance(2 * day)
	g.held()
	gone := must(g.server.backend.viewVersion(*bucket, "k", id)).Record
	g.store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpHeader && call.CID == gone {
			return fault.Unavailable.Errorf("the old seats may have it")
		}
		return nil
	})
	same(t, g.retain("k", id, compliance, inDays(30), false), "")
	same(t, len(g.locksOn(7)), 1)
}

func (g *gateway) classOf(key, id string) types.StorageClass {
	return must(g.HeadObject(ctx, &sdk.HeadObjectInput{Bucket: bucket, Key: &key, VersionId: &id})).StorageClass
}

func TestTransitionsChangeOnlyTheClass(t *testing.T) {
	g := start(t)
	g.enableLocks(nil)
	big, small := g.putVersion("a/big", noise(1, large), lockedFor("COMPLIANCE", 20)), g.putVersion("a/small", []byte("small"))
	must(g.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("copy"), CopySource: new(*bucket + "/a/big")}))
	same(t, g.setRules(`<Prefix>a/</Prefix><Transition><Days>9</Days><StorageClass>FULL_REDUNDANCY</StorageClass></Transition>`+
		`<Transition><Days>2</Days><StorageClass>REGENERATING</StorageClass></Transition>`), "OK")
	rules := must(g.GetBucketLifecycleConfiguration(ctx, &sdk.GetBucketLifecycleConfigurationInput{Bucket: bucket})).Rules
	same(t, fmt.Sprint(*rules[0].Transitions[1].Days, rules[0].Transitions[1].StorageClass), "2REGENERATING")
	before := g.describeAll()
	for _, step := range []struct {
		days          int
		class, stored string
		locks         int
	}{
		{1, "", "map[compact:1]", 1},
		{2, "REGENERATING", "map[compact:1 regenerating:1]", 2},
		{7, "FULL_REDUNDANCY", "map[standard:1 compact:1 regenerating:1]", 3},
		{11, "FULL_REDUNDANCY", "map[standard:1 compact:1]", 0},
	} {
		g.after(step.days)
		same(t, fmt.Sprint(g.classOf("a/big", big), "|", g.classOf("a/small", small)), step.class+"|"+step.class)
		same(t, g.classes(), step.stored)
		same(t, len(g.pins(catalog.LockSpace)), step.locks)
		same(t, strings.ReplaceAll(g.describeAll(), `"StorageClass":"`+step.class, `"StorageClass":"`), before)
		g.expectVersion("a/big", big, noise(1, large))
	}
}

func TestOldVersionsMoveButForTheNewest(t *testing.T) {
	g := start(t)
	same(t, g.versioning("Enabled"), "")
	var ids []string
	for i := range uint64(4) {
		ids = append(ids, g.putVersion("k", noise(i, 1+int(i%2)*large)))
	}
	same(t, g.setRules(`<NoncurrentVersionTransition><NoncurrentDays>0</NoncurrentDays><NewerNoncurrentVersions>1</NewerNoncurrentVersions>`+
		`<StorageClass>FULL_REDUNDANCY</StorageClass></NoncurrentVersionTransition>`), "OK")
	same(t, g.after(0), "k k k k")
	for i, class := range []types.StorageClass{"FULL_REDUNDANCY", "FULL_REDUNDANCY", "", ""} {
		same(t, g.expectVersion("k", ids[i], noise(uint64(i), 1+i%2*large)).StorageClass, class)
	}
	same(t, g.classes(), "map[standard:1 compact:1]")
}

func TestATransitionYieldsToClients(t *testing.T) {
	for name, meanwhile := range map[string]func(*gateway) []byte{
		"a write": func(g *gateway) []byte { g.put("k", noise(2, large)); return noise(2, large) },
		"new rules": func(g *gateway) []byte {
			must(g.DeleteBucketLifecycle(ctx, &sdk.DeleteBucketLifecycleInput{Bucket: bucket}))
			return noise(1, large)
		},
	} {
		t.Run(name, func(t *testing.T) {
			g := start(t)
			g.put("k", noise(1, large))
			same(t, g.setRules(`<Transition><Date>2020-01-01T00:00:00Z</Date><StorageClass>REGENERATING</StorageClass></Transition>`), "OK")
			var once atomic.Bool
			var want []byte
			g.store.SetHook(func(_ context.Context, call stripetest.Call) error {
				if call.Op == stripetest.OpSeal && !once.Swap(true) {
					want = meanwhile(g)
				}
				return nil
			})
			check(t, g.server.upkeep.rules.transition(ctx))
			same(t, g.expect("k", want).StorageClass, "")
			eventually(t, "the copy to go", func() bool { return g.classes() == "map[compact:1]" })
		})
	}
}

func TestTransitionsWithoutRoomTryOnce(t *testing.T) {
	g := start(t)
	for i := range uint64(3) {
		g.put(fmt.Sprint(i), noise(i, large))
	}
	same(t, g.setRules(`<Transition><Days>0</Days><StorageClass>REGENERATING</StorageClass></Transition>`), "OK")
	g.store.SetHook(failing(stripetest.OpPut, fault.Quota.Errorf("used up")))
	reads := g.store.Counters().Reads
	same(t, fault.Quota.Is(g.server.upkeep.rules.transition(ctx)), true)
	same(t, g.store.Counters().Reads, reads+1)
	g.store.SetHook(nil)
	g.held()
	same(t, g.classes(), "map[regenerating:3]")
}

func TestConversionVector(t *testing.T) {
	rules := must(parseLifecycle(rulesOf(`<ID>r</ID><Transition><Days>1</Days><StorageClass>COMPACT</StorageClass></Transition>` +
		`<NoncurrentVersionTransition><NoncurrentDays>2</NoncurrentDays><NewerNoncurrentVersions>3</NewerNoncurrentVersions><StorageClass>GLACIER</StorageClass></NoncurrentVersionTransition>`)))
	same(t, hex.EncodeToString(codec.Marshal(rules)), "a26176016572756c657381a462494461726653746174757367456e61626c65646b5472616e736974696f6e7381a264446179730165436c617373"+
		"67434f4d50414354754e6f6e63757272656e745472616e736974696f6e7381a3644461797302644b6565700365436c61737367474c4143494552")
	same(t, hex.EncodeToString(attributes{lockFields: lockFields{Generation: 2}}.encode()), "a3617400617601626c6702")
	same(t, hex.EncodeToString(codec.Marshal(relocked{relockedVersion, 2})), "a2616702617601")
}
