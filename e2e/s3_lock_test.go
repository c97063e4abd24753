package e2e

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// enableLocks gives new versions in testBucket a compliance lock of so many days, if any.
func (e *endpoint) enableLocks(t *testing.T, days int32) {
	_, err := e.PutBucketVersioning(t.Context(), &s3.PutBucketVersioningInput{
		Bucket: new(testBucket), VersioningConfiguration: &types.VersioningConfiguration{Status: "Enabled"},
	})
	must(t, err)
	configuration := &types.ObjectLockConfiguration{ObjectLockEnabled: "Enabled"}
	if days > 0 {
		configuration.Rule = &types.ObjectLockRule{DefaultRetention: &types.DefaultRetention{Mode: "COMPLIANCE", Days: &days}}
	}
	_, err = e.PutObjectLockConfiguration(t.Context(), &s3.PutObjectLockConfigurationInput{Bucket: new(testBucket), ObjectLockConfiguration: configuration})
	must(t, err)
}

func (e *endpoint) lockUntil(t *testing.T, key string, until time.Time) {
	_, err := e.PutObjectRetention(t.Context(), &s3.PutObjectRetentionInput{
		Bucket: new(testBucket), Key: &key, Retention: &types.ObjectLockRetention{Mode: "COMPLIANCE", RetainUntilDate: &until},
	})
	must(t, err)
}

func (e *endpoint) versions(t *testing.T) (keysAndIDs []string) {
	listed, err := e.ListObjectVersions(t.Context(), &s3.ListObjectVersionsInput{Bucket: new(testBucket)})
	must(t, err)
	for _, v := range listed.Versions {
		keysAndIDs = append(keysAndIDs, *v.Key+" "+*v.VersionId)
	}
	return keysAndIDs
}

// thief speaks to the test's seats with a copy of a gateway's keys/.
type thief struct {
	*membership.Service
	t *testing.T
}

func stealKeys(t *testing.T, gateway, peer *node) thief {
	options := membership.Options{Peers: peer.status().Addresses[:1]}
	options.Listen = []string{"/ip4/127.0.0.1/tcp/0"}
	service, err := membership.Start(t.Context(), gateway.twin("thief").home, options)
	must(t, err)
	return thief{service, t}
}

// forged signs whatever it is given.
func forged[B record.Body](th thief, kind string, body B) []byte {
	key := th.Keys().Writer
	return codec.Marshal(struct {
		Version   uint           `cbor:"v"`
		Writer    sign.PublicKey `cbor:"writer"`
		Body      B              `cbor:"body"`
		Signature sign.Signature `cbor:"sig"`
	}{1, sign.Public(key), body, sign.Domain("avidp2p/"+kind+"/1").Sign(key, th.Current().ID(), codec.Marshal(body))})
}

func (th thief) home() (wire.Route, []sign.PublicKey) {
	g := th.Current().Home(sign.Public(th.Keys().Writer))
	return wire.Route{Group: g, View: th.Current().Group(g).View}, th.Current().Group(g).Seats
}

// tell returns how many seats have taken a record.
func (th thief) tell(m rpc.Method[wire.Keep, wire.Records], raw []byte) (taken int) {
	route, seats := th.home()
	for _, seat := range seats {
		ctx, cancel := context.WithTimeout(th.t.Context(), time.Minute)
		if _, _, err := m.Call(ctx, th.Network(), seat, wire.Keep{Route: route, Record: raw}); err == nil {
			taken++
		}
		cancel()
	}
	return taken
}

func (th thief) seals(space string) (seals []record.Seal) {
	route, seats := th.home()
	request := wire.Seals{Route: route, Space: []byte(space), Limit: wire.MaxBatch, Pass: forged(th, "pass", record.Pass{Node: sign.Public(th.Keys().Identity)})}
	for _, seat := range seats {
		var reply wire.Records
		eventually(th.t, func() (err error) {
			reply, _, err = method.Seals.Call(th.t.Context(), th.Network(), seat, request)
			return err
		})
		if len(reply.Records) > len(seals) {
			seals = nil
			for _, raw := range reply.Records {
				seal, err := record.Verify[record.Seal](th.Current().ID(), raw)
				must(th.t, err)
				seals = append(seals, seal.Body())
			}
		}
	}
	return seals
}

// The simulator has the thief whom seats help with their lies, and who forges locks. Here one
// seat helps by losing its disk.
func TestS3LocksOutlastATheftOfTheKeys(t *testing.T) {
	long(t)
	t.Parallel()
	c := startCluster(t, 4)
	e := c.joinS3()
	want := map[string]content{
		"null": {"null", 50}, "later": {"later", mib}, "small": {"small", 900}, "large": {"large", 9 * mib}, "copy": {"later", mib}, "parts": {"parts", 5*mib + 7},
	}
	must(t, e.tryStore("null", want["null"]))
	e.enableLocks(t, 0)
	must(t, e.tryStore("later", want["later"]))
	e.lockUntil(t, "null", time.Now().Add(time.Hour))
	e.lockUntil(t, "later", time.Now().Add(time.Hour))
	e.enableLocks(t, 1)
	must(t, e.tryStore("small", want["small"]))
	must(t, e.tryStore("large", want["large"]))
	_, err := e.CopyObject(t.Context(), &s3.CopyObjectInput{Bucket: new(testBucket), Key: new("copy"), CopySource: new(testBucket + "/later")})
	must(t, err)
	upload, err := e.CreateMultipartUpload(t.Context(), &s3.CreateMultipartUploadInput{Bucket: new(testBucket), Key: new("parts")})
	must(t, err)
	done := &s3.CompleteMultipartUploadInput{Bucket: upload.Bucket, Key: upload.Key, UploadId: upload.UploadId, MultipartUpload: &types.CompletedMultipartUpload{}}
	for i, data := range [][]byte{want["parts"].bytes()[:5*mib], want["parts"].bytes()[5*mib:]} {
		number := aws.Int32(int32(i + 1))
		part, err := e.UploadPart(t.Context(), &s3.UploadPartInput{Bucket: upload.Bucket, Key: upload.Key, UploadId: upload.UploadId, PartNumber: number, Body: bytes.NewReader(data)})
		must(t, err)
		done.MultipartUpload.Parts = append(done.MultipartUpload.Parts, types.CompletedPart{PartNumber: number, ETag: part.ETag})
	}
	_, err = e.CompleteMultipartUpload(t.Context(), done)
	must(t, err)
	before := e.versions(t)
	e.node.kill()

	th := stealKeys(t, e.node, c[0])
	locks, rest := th.seals(catalog.LockSpace), th.seals(catalog.Space)
	if len(locks) != len(want) {
		t.Fatalf("%d locks for %d versions", len(locks), len(want))
	}
	c[3].wipe()
	c[3].start()
	for _, lock := range locks {
		moved, all := lock, record.Grant{Node: lock.Grant.Node, Series: lock.Grant.Series, Number: 1, RetainUntil: lock.Grant.RetainUntil}
		moved.Space = []byte("elsewhere")
		if taken := th.tell(method.Seal, forged(th, "seal", moved)) +
			th.tell(method.Unpin, forged(th, "tombstone", record.Tombstone{Grant: lock.Grant})) +
			th.tell(method.Unpin, forged(th, "tombstone", record.Tombstone{Grant: lock.Grant, Issued: lock.Grant.RetainUntil})) +
			th.tell(method.Unpin, forged(th, "tombstone", record.Tombstone{Grant: all, Last: record.MaxNumber, Issued: all.RetainUntil})); taken > 0 {
			t.Errorf("seats took %d records against a lock", taken)
		}
	}
	// These the seats must take: the unpins of all else, a run over every number, and a head.
	series, now := locks[0].Grant, time.Now().Unix()
	head := record.Head{Name: []byte(catalog.Space), Term: record.Term{Number: 1<<32 + uint64(time.Now().UnixMilli())}, Sequence: math.MaxUint64, Value: [32]byte{1}}
	taken := min(th.tell(method.Head, forged(th, "head", head)), th.tell(method.Unpin, forged(th, "tombstone",
		record.Tombstone{Grant: record.Grant{Node: series.Node, Series: series.Series, Number: 1, RetainUntil: now}, Last: record.MaxNumber, Issued: now})))
	for _, seal := range rest {
		taken = min(taken, th.tell(method.Unpin, forged(th, "tombstone", record.Tombstone{Grant: seal.Grant})))
	}
	if head.Term.Number = math.MaxUint64; taken < 3 || len(rest) == 0 || th.tell(method.Head, forged(th, "head", head)) > 0 {
		t.Fatalf("%d seats took what they must, or some took the last term", taken)
	}
	th.Close()
	c.awaitReady()
	c.each(func(n *node) { n.run("gc") })
	c[1].kill()

	blank := e.node.twin("blank")
	blank.start(append(append([]string{"--peer", c[0].status().Addresses[0]}, withS3...), onLoopback...)...)
	path := filepath.Join(t.TempDir(), "locked.tar")
	blank.run("s3", "recover", "-o", path)
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	for files, left := tar.NewReader(file), len(want); left > 0; left-- {
		header, err := files.Next()
		must(t, err)
		key, _, _ := bytes.Cut([]byte(filepath.Base(header.Name)), []byte("@"))
		if _, known := want[string(key)]; !known {
			t.Fatalf("%d versions are left, and the archive goes on with %s", left, header.Name)
		}
		must(t, want[string(key)].matches(files))
	}

	var report api.S3Recovery
	must(t, json.Unmarshal([]byte(blank.run("s3", "recover", "--json")), &report))
	e = blank.awaitS3(0)
	if after := e.versions(t); !report.NewCatalog || report.Restored != len(want) || fmt.Sprint(after) != fmt.Sprint(before) {
		t.Errorf("%+v\nbrought back %q\nof %q", report, after, before)
	}
	for key, c := range want {
		must(t, e.holds(key, c))
	}
}

func TestS3RecoverReachesTheLocksOfFormerKeys(t *testing.T) {
	thorough(t)
	t.Parallel()
	c := startCluster(t, 4)
	laptop, e := c[0].join("laptop", "writer"), c.joinS3()
	e.enableLocks(t, 1)
	must(t, e.tryStore("key", content{"value", 900}))
	e.node.stop()

	th := stealKeys(t, e.node, c[0])
	for _, seal := range th.seals(catalog.Space) {
		th.tell(method.Unpin, forged(th, "tombstone", record.Tombstone{Grant: seal.Grant}))
	}
	th.Close()
	c.each(func(n *node) { n.run("gc") })
	must(t, os.RemoveAll(e.node.home.CacheDir()))

	file := filepath.Join(t.TempDir(), "archive.keys")
	laptop.runKeys("export", "-o", file, "--api", laptop.url, "--home", laptop.home.Dir())
	e.node.runKeys("import", file)
	e.node.startS3()
	eventually(t, func() error {
		var report api.S3Recovery
		result := e.node.try(nil, "s3", "recover", "--json")
		if json.Unmarshal([]byte(result.stdout), &report) != nil || report.Restored != 1 {
			return fmt.Errorf("%+v", result)
		}
		return nil
	})
}

func TestS3LockIsExtendedInPlaceAndEndsWithItsSpace(t *testing.T) {
	thorough(t)
	t.Parallel()
	c := startCluster(t, 4)
	e, large := c.joinS3(), content{"large", 24 * mib}
	e.enableLocks(t, 0)
	must(t, e.tryStore("key", large))
	until := time.Now().Add(4 * time.Second)
	e.lockUntil(t, "key", until)
	c.awaitReady()
	sent := func() int64 { return e.node.sent() + c.sum((*node).sent) }
	before := sent()
	e.lockUntil(t, "key", until.Add(time.Second))
	atMost(t, "bytes that extending a lock moves", float64(sent()-before), mib/4)

	for range 2 {
		must(t, e.tryStore("key", content{"next", 10}))
	}
	freed := e.freedBy(c, func() {
		_, err := e.PutBucketLifecycleConfiguration(t.Context(), &s3.PutBucketLifecycleConfigurationInput{
			Bucket: new(testBucket), LifecycleConfiguration: &types.BucketLifecycleConfiguration{Rules: []types.LifecycleRule{
				{Status: "Enabled", NoncurrentVersionExpiration: &types.NoncurrentVersionExpiration{NewerNoncurrentVersions: aws.Int32(1)}},
			}},
		})
		must(t, err)
		eventually(t, func() error {
			if e.node.run("gc"); len(e.versions(t)) > 2 || time.Since(until) < 3*time.Second {
				return fmt.Errorf("the lock has not ended, or the rule has not run")
			}
			return nil
		})
	})
	atMost(t, "the shares' size over the space that is back", 2.66*float64(large.size)/freed, 1.05)
	if freed <= 0 {
		t.Error("no space is back")
	}
}

// A released gateway knows no versions, and would delete in place of adding a marker.
func TestReleasedGatewayLeavesVersionsAlone(t *testing.T) {
	thorough(t)
	t.Parallel()
	released := releasedProgram(t)
	c := newClusterOf(t, released, 4)
	c.start()
	c.awaitReady()
	old, first, second := c.joinS3(), content{"first", mib}, content{"second", 10}
	must(t, old.tryStore("key", first))
	old.node.stop()
	c.each(func(n *node) {
		n.stop()
		n.program = binary
	})
	c.start()
	c.awaitReady()
	eventually(t, func() error {
		if result := c[0].try(nil, "swarm", "upgrade"); result.code != 0 {
			return fmt.Errorf("%+v", result)
		}
		return nil
	})
	e := old.node.twin("new").restoreS3(c[0])
	e.node.awaitSwarm("the new level", func(s api.Swarm) bool { return s.Level > 1 })
	must(t, e.holds("key", first))
	e.enableLocks(t, 0)
	must(t, e.tryStore("key", second))
	before := e.versions(t)
	e.node.stop()

	logged := len(old.node.log())
	old.node.start(withS3...)
	eventually(t, func() error {
		if log := old.node.log()[logged:]; !strings.Contains(log, "unknown format version 2") {
			return fmt.Errorf("the released gateway says: %s", log)
		}
		return nil
	})
	old.node.try(nil, "gc")
	old.node.stop()

	e = e.node.startS3()
	if after := e.versions(t); len(after) != 2 || fmt.Sprint(after) != fmt.Sprint(before) {
		t.Errorf("the versions were %q, and are %q", before, after)
	}
	out, err := e.GetObject(t.Context(), &s3.GetObjectInput{Bucket: new(testBucket), Key: new("key"), VersionId: new("null")})
	must(t, err)
	defer out.Body.Close()
	must(t, first.matches(out.Body))
}
