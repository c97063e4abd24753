package badgerkv

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/kv"
)

const (
	asidePrefix = "damaged-"
	asideLayout = "20060102T150405.000000"
	reasonFile  = "REASON"
)

// SetAside implements kv.Engine.
func (e *Engine) SetAside(reason string) (folder string, err error) {
	err = e.exclusively(func() error {
		home := e.home
		if home == nil || home.db == nil {
			return errClosed
		}
		if !isAt(home.db.name, home.db.info) || !isAt(home.top.join(dbFolder), home.db.info) {
			return fmt.Errorf("%w: %s is no longer the one that is damaged", kv.ErrStale, home.db.name)
		}
		if e.db != nil { // so that a full disk leaves it open
			if err := e.checkDisk(listFolder(home.db.path)); err != nil {
				return err
			}
		}
		if err := e.close(); err != nil {
			return err
		}
		name := asidePrefix + time.Now().UTC().Format(asideLayout)
		defer home.release()
		e.home, e.note = nil, nil
		home.releaseAnchor()
		home.db.release() // Windows renames nothing that is open
		if err := durable.Rename(home.top.join(dbFolder), home.top.join(name)); err != nil {
			return home.named(err)
		}
		folder = filepath.Join(home.top.name, name)
		_ = durable.Replace(filepath.Join(home.top.join(name), reasonFile), []byte(reason+"\n")) // the log has it too
		return nil
	})
	return folder, err
}

// SetAsideFolders implements kv.Engine.
func (e *Engine) SetAsideFolders() (folders []kv.Folder, err error) {
	entries, err := os.ReadDir(e.options.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		stamp, ok := strings.CutPrefix(entry.Name(), asidePrefix)
		when, err := time.Parse(asideLayout, stamp)
		if !ok || err != nil {
			continue
		}
		path := filepath.Join(e.options.Dir, entry.Name())
		reason, _ := os.ReadFile(filepath.Join(path, reasonFile))
		note, _ := os.ReadFile(filepath.Join(path, noteFile))
		folders = append(folders, kv.Folder{
			Path: path, Time: when, Bytes: listFolder(path).bytes(), Reason: strings.TrimSpace(string(reason)), Note: note,
		})
	}
	return folders, err
}
