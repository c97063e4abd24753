package s3

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func failing(op stripetest.Op, err error) stripetest.Hook {
	return func(_ context.Context, call stripetest.Call) error {
		if call.Op == op {
			return err
		}
		return nil
	}
}

func TestUnavailableUntilTheSwarmAnswers(t *testing.T) {
	store, formed := stripetest.New(4), make(chan struct{})
	store.SetHook(func(context.Context, stripetest.Call) error { <-formed; return nil })
	g := launch(t, store)
	same(t, code(g.ListBuckets(ctx, nil)), "ServiceUnavailable")
	same(t, code(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: bucket})), "ServiceUnavailable")
	close(formed)
	eventually(t, "service", func() bool { return code(g.ListBuckets(ctx, nil)) == "" })
}

func TestFailuresOfTheSwarm(t *testing.T) {
	g := start(t)
	g.put("key", []byte("old"))
	for kind, want := range map[fault.Kind]string{
		fault.Unavailable: "ServiceUnavailable", fault.NoSpace: "InsufficientStorage", fault.Quota: "QuotaExceeded",
		fault.Forbidden: "AccessDenied", fault.Other: "InternalError",
	} {
		for _, op := range []stripetest.Op{stripetest.OpPut, stripetest.OpSeal, stripetest.OpCommit} {
			for _, size := range []int{1, large} {
				g.store.SetHook(failing(op, kind.Errorf("the remedy")))
				out, err := g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("key"), Body: bytes.NewReader(noise(1, size))})
				same(t, code(out, err), want)
				same(t, strings.Contains(fmt.Sprint(err), "the remedy"), true)
				g.expect("key", []byte("old"))
			}
		}
	}
	g.store.SetHook(failing(stripetest.OpConfirm, fault.Unavailable.Errorf("down")))
	same(t, code(g.ListObjectsV2(ctx, &sdk.ListObjectsV2Input{Bucket: bucket})), "ServiceUnavailable")
	g.store.SetHook(failing(stripetest.OpRead, fault.NotFound.Errorf("lost")))
	same(t, code(g.GetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: new("key")})), "InternalError")
}

func TestFailureAfterTheFirstByteBreaksTheConnection(t *testing.T) {
	g := start(t)
	data := noise(1, minPartBytes)
	u := g.createUpload("key")
	must(g.CompleteMultipartUpload(ctx, completion(u, g.uploadPart(u, 1, data), g.uploadPart(u, 2, noise(2, large)))))
	for cid, payload := range g.store.Payloads() {
		if len(payload) == large {
			g.store.Drop(cid)
		}
	}
	got, _, err := g.read(sdk.GetObjectInput{Key: u.Key})
	if !errors.Is(err, io.ErrUnexpectedEOF) || len(got) == 0 || !bytes.HasPrefix(data, got) {
		t.Errorf("got %d bytes and: %v", len(got), err)
	}
}

func TestDownloadKeepsItsDataUntilItEnds(t *testing.T) {
	heavy(t)
	for _, finish := range []bool{true, false} {
		g := start(t)
		data := noise(1, 40<<20) // more than sockets and read-ahead take
		g.put("key", data)
		out := must(g.GetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: new("key")}))
		g.put("key", nil)
		g.held()
		if finish {
			same(t, bytes.Equal(must(io.ReadAll(out.Body)), data), true)
		}
		out.Body.Close()
		eventually(t, "the data to go", func() bool { return g.store.Counters().HeldBytes < 1000 })
	}
}

func TestTakeoverLosesNoAcknowledgedWrite(t *testing.T) {
	old := start(t)
	var acknowledged sync.Map
	var count atomic.Int32
	var writers sync.WaitGroup
	for w := range 8 {
		writers.Go(func() {
			for i := 0; ; i++ {
				key := fmt.Sprint(w, "/", i)
				if got := code(old.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: &key, Body: strings.NewReader(key)})); got != "" {
					same(t, got, "GatewayReplaced")
					return
				}
				acknowledged.Store(key, true)
				count.Add(1)
			}
		})
	}
	eventually(t, "some writes", func() bool { return count.Load() > 100 })
	young := attach(t, old.store.Twin())
	writers.Wait()
	young.held()
	for key := range acknowledged.Range {
		young.expect(key.(string), []byte(key.(string)))
	}
	same(t, code(old.ListObjectsV2(ctx, &sdk.ListObjectsV2Input{Bucket: bucket})), "GatewayReplaced")
}

func TestCloseAnswersWhatIsInFlight(t *testing.T) {
	g := start(t)
	committing, closed := make(chan struct{}), make(chan error)
	g.store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpCommit {
			committing <- struct{}{}
			<-committing
		}
		return nil
	})
	go func() {
		<-committing
		go func() { closed <- g.server.Close() }()
		for refused := false; !refused; {
			conn, err := net.Dial("tcp", strings.TrimPrefix(g.url, "http://"))
			if refused = err != nil; !refused {
				conn.Close()
			}
		}
		committing <- struct{}{}
	}()
	g.put("key", []byte("data"))
	check(t, <-closed)
	same(t, g.store.Counters().OpenUploads, 0)
	check(t, g.server.Serve(must(net.Listen("tcp", "127.0.0.1:0"))))
}

func TestUnusedConnectionTimesOutInSilence(t *testing.T) {
	g := start(t)
	g.server.http = g.server.newHTTP()
	g.server.http.ReadTimeout = time.Millisecond
	conn := must(net.Dial("tcp", g.serve(must(net.Listen("tcp", "127.0.0.1:0")))))
	defer conn.Close()
	same(t, string(must(io.ReadAll(conn))), "")
}

func TestSchemaVector(t *testing.T) {
	const vector = "ab616165435243333261636a4141414141513d3d2d31616541016167a1417441766168a14c636f6e74656e742d7479706543612f62" +
		"616da1416d41ff61708183004102684141414141673d3d61741b0000018bcfe5680061756269646176016178f5"
	a := attributes{
		Version: attributesVersion, Millis: 1_700_000_000_000, MD5: []byte{1}, Algorithm: "CRC32", Checksum: "AAAAAQ==-1", Composite: true,
		Headers: fields{contentType: "a/b"}, Metadata: fields{"m": "\xff"}, Tags: fields{"t": "v"},
		Upload: "id", Parts: []part{{MD5: []byte{2}, Checksum: "AAAAAg=="}},
	}
	same(t, hex.EncodeToString(a.encode()), vector)
	same(t, reflect.DeepEqual(must(decode(&catalog.Entry{Meta: must(hex.DecodeString(vector))})).attributes, a), true)
	same(t, strings.Join([]string{bucketPrefix + "bkt", objectPrefix("bkt") + "key", uploadKey("bkt", "key", "id"), partKey("id", 258)}, " "),
		"bbkt obkt/key ubkt/key\x00id pid/\x01\x02")

	a.Version++
	_, err := decode(&catalog.Entry{Meta: codec.Marshal(a)})
	same(t, errors.Is(err, codec.ErrVersion), true)
}
