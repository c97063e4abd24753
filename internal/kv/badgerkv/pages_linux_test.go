package badgerkv

import (
	"os"
	"testing"

	"github.com/avidp2p/avidp2p/internal/kv"
)

func TestHugePagesLeaveNoSpaceBehindAndChangeNoByte(t *testing.T) {
	f := newFixture(t)
	for i := range 3 {
		f.put(i, 1, 2*mib)
	}
	// A value of zeros lies at the end of the file, where the trimming looks.
	zeros := make([]byte, bulkBytes)
	must(t, f.Update(func(b kv.Batch) error { return b.Set(keyOf(9), zeros) }))
	f.endBulk()

	number, info := listFolder(f.dir()).lastValueLog()
	name := valueLogName(f.dir(), number)
	if unused := allocatedBytes(info) - int64(len(written(name))); unused > 64*kib {
		t.Errorf("%d bytes are taken beyond the end of the log", unused)
	}
	file := got(os.Open(name))
	defer file.Close()
	start, end := mappingOf(file)
	equal(t, "size of the mapping", int64(end-start), info.Size())

	f.put(3, 1, 60*kib)
	crashed := f.clone()
	crashed.start()
	crashed.holds(0, 3, 2*mib)
	crashed.holds(3, 1, 60*kib)
	equal(t, "the zeros are there", string(got(crashed.get(9))) == string(zeros), true)
}
