package object

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestAffectedFilesAreThoseThatARestoreLacks(t *testing.T) {
	members := append(largeMembers(2), dir("sub"), file("sub/two stripes", random(9, stripeSize+1)))
	for contents := range slices.Chunk(random(1, stripeSize+500_000), 100_000) {
		members = append(members, file(fmt.Sprintf("sub/%05d", len(members)), contents))
	}
	files := slices.DeleteFunc(slices.Clone(members), func(m member) bool { return m.Mode.IsDir() })
	for _, encrypt := range []bool{false, true} {
		s, store := newService()
		o := putTree(t, s, tarOf(members...), encrypt)
		for _, cid := range slices.Concat(stripesOf(t, o.part(*o.dir.Pack)), stripesOfFile(t, o, "sub/two stripes")[1:], []kzgfree.CID{o.dir.Table.CID}) {
			hook, twin := lose(errDown, new(atomic.Int64), cid), store.Twin()
			_, missing := salvage(t, store, o.CID, files, hook)
			twin.SetHook(hook)
			got := must(must(New(twin, Options{Identity: testKey})).AffectedFiles(t.Context(), o.CID, map[kzgfree.CID]bool{cid: true}, 1000))
			if slices.Sort(missing); len(got) == 0 || !slices.Equal(slices.Sorted(slices.Values(got)), missing) {
				t.Errorf("encrypt=%v: it names %.200s, and a restore lacks %.200s", encrypt, strings.Join(got, " "), strings.Join(missing, " "))
			}
		}
		twin := store.Twin()
		twin.SetHook(lose(errDown, new(atomic.Int64), o.dir.Listing.CID))
		got := must(must(New(twin, Options{Identity: testKey})).AffectedFiles(t.Context(), o.CID, map[kzgfree.CID]bool{o.dir.Listing.CID: true}, 1000))
		if !slices.Equal(got, []string{"/"}) {
			t.Errorf("encrypt=%v: a lost listing gives %q", encrypt, got)
		}
	}
}
