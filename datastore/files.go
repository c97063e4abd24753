package datastore

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// A folder's time is only as fine as the file system's clock.
const folderTimeGrain = time.Second

func writeSynced(name string, data []byte) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Sync(), file.Close(), syncFolder(filepath.Dir(name)))
}

func readInto(buffer []byte, name string) ([]byte, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data := bytes.NewBuffer(buffer[:0])
	_, err = data.ReadFrom(file)
	return data.Bytes(), err
}

// folderWatch syncs the database's folder when a file appears in it, which Badger
// does not, and notices if the folder is deleted under the running node.
type folderWatch struct {
	dir    string
	folder fs.FileInfo
	synced time.Time // the folder's time, once that is known to be its last change
}

func (w *folderWatch) start(dir string) (err error) {
	*w = folderWatch{dir: dir}
	if w.folder, err = os.Stat(dir); err != nil {
		return err
	}
	return w.sync()
}

func (w *folderWatch) check() (fs.FileInfo, error) {
	info, err := os.Stat(w.dir)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(info, w.folder) {
		return nil, fmt.Errorf("%w: %s has been deleted", ErrDamaged, w.dir)
	}
	return info, err
}

func (w *folderWatch) sync() error {
	now := time.Now()
	info, err := w.check()
	if err != nil || info.ModTime().Equal(w.synced) {
		return err
	}
	if err := syncFolder(w.dir); err != nil {
		return err
	}
	if now.Sub(info.ModTime()) > folderTimeGrain {
		w.synced = info.ModTime()
	}
	return nil
}

// diskUsage returns the space that the database's files take, holes left out.
func (s *Store) diskUsage() (total int64, logFiles int) {
	files, _ := os.ReadDir(s.path(dbFolder)) // what cannot be listed counts as nothing
	for _, file := range files {
		if info, err := file.Info(); err == nil {
			total += allocatedBytes(info)
		}
		if filepath.Ext(file.Name()) == ".vlog" {
			logFiles++
		}
	}
	return total, logFiles
}
