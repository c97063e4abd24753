package s3

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func TestAWrongClockEndsNothingEarly(t *testing.T) {
	for _, skew := range []int64{int64(-400 * day), int64(400 * day)} {
		g := start(t)
		g.enableLocks(nil)
		g.skew.Store(skew)
		governed := g.putVersion("governed", nil, lockedFor("GOVERNANCE", 1))
		same(t, g.deleteVersion("governed", governed, false), "AccessDenied")
		g.put("k", nil)
		g.put("k", nil)
		g.createUpload("k")
		same(t, g.setRules(`<Prefix>k</Prefix><Expiration><Days>9</Days></Expiration><NoncurrentVersionExpiration><NoncurrentDays>3</NoncurrentDays>`+
			`</NoncurrentVersionExpiration><AbortIncompleteMultipartUpload><DaysAfterInitiation>3</DaysAfterInitiation></AbortIncompleteMultipartUpload>`), "OK")
		uploads := func() int {
			return len(must(g.ListMultipartUploads(ctx, &sdk.ListMultipartUploadsInput{Bucket: bucket})).Uploads)
		}
		same(t, g.after(1), "governed k k")
		g.skew.Store(0)
		same(t, fmt.Sprint(g.after(1), " ", uploads()), "governed k k 1")
		same(t, fmt.Sprint(g.after(3), " ", uploads()), "governed k 0")
	}
}

func TestOneLockThatCannotBeUnpinnedHoldsUpNoOther(t *testing.T) {
	g := start(t)
	g.enableLocks(nil)
	for range 2 * locksAtOnce {
		g.putVersion("k", nil, lockedFor("COMPLIANCE", 1))
	}
	g.store.Advance(2 * day)
	g.skew.Store(int64(-9 * day))
	var unpins atomic.Int32
	g.store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpUnpin && unpins.Add(1) == 1 {
			return fault.Unavailable.Errorf("down")
		}
		return nil
	})
	same(t, fault.Unavailable.Is(g.server.backend.locker.unlockEnded(ctx, false)), true)
	same(t, len(g.pins(catalog.LockSpace)), 1)
	check(t, g.server.backend.locker.unlockEnded(ctx, false))
	same(t, len(g.pins(catalog.LockSpace)), 0)
}

// export returns the versions in an archive by KEY@ID, and its report.
func (g *gateway) export() (versions map[string][]byte, report api.S3Recovery) {
	var archive bytes.Buffer
	check(g.t, g.server.Export(ctx, &archive))
	files, all := tar.NewReader(&archive), map[string][]byte{}
	versions = map[string][]byte{}
	for file := must(files.Next()); file.Name != api.S3RecoveryFile; file = must(files.Next()) {
		if all[file.Name] = must(io.ReadAll(files)); file.Typeflag == tar.TypeLink {
			all[file.Name] = all[file.Linkname]
		}
		if name, ok := strings.CutPrefix(file.Name, "buckets/"+*bucket+"/"); ok {
			if versions[name] != nil {
				g.t.Errorf("%s is in the archive twice", name)
			}
			versions[name] = all[file.Name]
		}
	}
	check(g.t, json.NewDecoder(files).Decode(&report))
	return versions, report
}

func TestAVersionThatVanishesStopsNoExport(t *testing.T) {
	g := start(t)
	g.enableLocks(nil)
	want := map[string][]byte{"small": noise(1, large), "big": noise(2, exportedInMemory+1), "bigger": noise(3, exportedInMemory+2)}
	for key, data := range want {
		g.putVersion(key, data, lockedFor("COMPLIANCE", 1))
	}
	unusable := filepath.Join(os.DevNull, "folder")
	for _, c := range []struct {
		spool          string
		reads, written int
	}{{t.TempDir(), 0, 2}, {filepath.Join(t.TempDir(), "missing"), 1, 3}, {unusable, 1, 2}, {unusable, 2, 3}} {
		var reads atomic.Int32
		g.store.SetHook(func(_ context.Context, call stripetest.Call) error {
			if call.Op == stripetest.OpRead && call.Bytes == len(want["big"]) && int(reads.Add(1)) > c.reads {
				return fault.NotFound.Errorf("gone")
			}
			return nil
		})
		g.server.spool = c.spool
		versions, report := g.export()
		same(t, fmt.Sprint(len(versions), report.Restored, report.Ignored), fmt.Sprint(c.written, c.written, 3-c.written))
		for name, data := range versions {
			key, _, _ := strings.Cut(name, "@")
			same(t, bytes.Equal(data, want[key]), true)
		}
	}
}
