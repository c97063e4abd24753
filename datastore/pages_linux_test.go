package datastore

import (
	"os"
	"testing"
)

func TestHugePagesLeaveNoSpaceBehindAndChangeNoByte(t *testing.T) {
	f := newFixture(t)
	var shares []share
	for i := range 3 {
		shares = append(shares, f.fill(i, 1, 4*mib)...)
	}
	// A value of zeros lies at the end of the file, where the trimming looks.
	zeros := make([]byte, bulkBytes)
	f.wait(f.write(func(t *tx) error { t.setRaw(key(lineKey), zeros); return nil }))
	f.endBulk()

	number, info := listFolder(f.path(dbFolder)).lastValueLog()
	name := valueLogName(f.path(dbFolder), number)
	if unused := allocatedBytes(info) - int64(len(written(name))); unused > 64*kib {
		t.Errorf("%d bytes are taken beyond the end of the log", unused)
	}
	file := got(os.Open(name))
	defer file.Close()
	start, end := mappingOf(file)
	equal(t, "size of the mapping", int64(end-start), info.Size())

	shares = append(shares, f.fill(3, 1, 60*kib)...)
	crashed := f.clone()
	crashed.start()
	crashed.serves(shares...)
	equal(t, "the zeros are there", crashed.contents()[string(key(lineKey))] == string(zeros), true)
}
