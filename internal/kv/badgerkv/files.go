package badgerkv

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/dgraph-io/badger/v4"
)

// folder lists the database's files. What cannot be listed counts as nothing, and
// is left for Badger to complain of.
type folder []fs.FileInfo

func listFolder(dir string) (files folder) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			files = append(files, info)
		}
	}
	return files
}

// Badger's files are numbered, and these are their extensions.
const (
	tableFile    = ".sst"
	valueLogFile = ".vlog"
	writeLogFile = ".mem"
)

// numbered returns the files with an extension, by number.
func (f folder) numbered(extension string) map[uint64]fs.FileInfo {
	files := map[uint64]fs.FileInfo{}
	for _, file := range f {
		if stem, ok := strings.CutSuffix(file.Name(), extension); ok {
			if number, err := strconv.ParseUint(stem, 10, 32); err == nil {
				files[number] = file
			}
		}
	}
	return files
}

// lastValueLog returns the file that Badger writes to, or 0 and nil.
func (f folder) lastValueLog() (last uint64, info fs.FileInfo) {
	for number, file := range f.numbered(valueLogFile) {
		if number > last {
			last, info = number, file
		}
	}
	return last, info
}

func valueLogName(dir string, number uint64) string {
	return filepath.Join(dir, fmt.Sprintf("%06d%s", number, valueLogFile))
}

// bytes returns the space that the files take, but for holes and for the files
// with the given extensions.
func (f folder) bytes(except ...string) (total int64) {
	for _, file := range f {
		if !slices.Contains(except, filepath.Ext(file.Name())) {
			total += allocatedBytes(file)
		}
	}
	return total
}

func (f folder) has(name string) bool {
	return slices.ContainsFunc(f, func(file fs.FileInfo) bool { return file.Name() == name })
}

func (f folder) holdsDatabase() bool {
	return f.has(badger.ManifestFilename) || len(f.numbered(tableFile))+len(f.numbered(valueLogFile))+len(f.numbered(writeLogFile)) > 0
}

// fingerprint changes while files are being copied into the folder, or deleted from it.
func (f folder) fingerprint() string {
	var text strings.Builder
	for _, file := range f {
		if file.IsDir() || isData(file.Name()) {
			fmt.Fprintln(&text, file.Name(), file.Size(), file.ModTime().UnixNano())
		}
	}
	return text.String()
}

// checkAccess makes sure that Badger can use its files. It would find out only after it
// had changed some of them.
func checkAccess(dir string, files folder) error {
	for _, file := range files {
		name := filepath.Join(dir, file.Name())
		switch ext := filepath.Ext(name); {
		case (ext == valueLogFile || ext == writeLogFile) && len(folder{file}.numbered(ext)) == 0:
			return fmt.Errorf("%s is no file of the database, but is named like one; move it away", name)
		case isData(name), file.Name() == badger.ManifestFilename, file.Name() == badger.KeyRegistryFileName:
			if err := withFile(name, nil); err != nil {
				return fmt.Errorf("%w; this node must be able to read and write every file there", err)
			}
		}
	}
	return nil
}

func isData(name string) bool {
	return slices.Contains([]string{tableFile, valueLogFile, writeLogFile}, filepath.Ext(name))
}

// withFile opens a file for reading and writing, and passes it to use unless that is nil.
func withFile(name string, use func(*os.File) error) error {
	file, err := os.OpenFile(name, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	if use != nil {
		err = use(file)
	}
	return errors.Join(err, file.Close())
}
