package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// dataPathFile names the folder that the shares were last in, unless that was the home's own.
const dataPathFile = "data_dir.last"

// DataFolder is where a node keeps its shares.
type DataFolder struct {
	Dir string
	// MountMark is the file that remembers which disk Dir is on. It is empty for the home's own folder.
	MountMark string
}

// UseDataDir returns the folder that the settings name, and remembers it. It refuses one
// without a database while the one that was used before still has its own: a node would start
// empty there, and if more than t did so at once their data would be unreadable.
func (h Home) UseDataDir(s Settings) (DataFolder, error) {
	folder := DataFolder{Dir: h.DataDir()}
	if dir := filepath.Clean(h.Locate(s.DataDir)); s.DataDir != "" && dir != folder.Dir {
		folder = DataFolder{dir, h.path("data_dir.mounted")}
	}
	if folder.Dir == filepath.Clean(h.Dir()) {
		return folder, fault.Malformed.Errorf("data_dir must be a folder of its own, and not the home")
	}
	last, err := readLine(h.path(dataPathFile))
	if errors.Is(err, fs.ErrNotExist) {
		last = h.DataDir()
	} else if err != nil {
		return folder, err
	}
	switch {
	case last == folder.Dir:
		return folder, nil
	case hasDatabase(last) && !hasDatabase(folder.Dir):
		return folder, fault.Malformed.Errorf("data_dir is now %s, but this node's shares are in %s: move what is there to the new folder, "+
			"or rename the old one to have the node fetch all its shares again", folder.Dir, last)
	case folder.MountMark == "":
		return folder, os.Remove(h.path(dataPathFile))
	}
	return folder, durable.Replace(h.path(dataPathFile), fmt.Appendln(nil, folder.Dir))
}

func hasDatabase(dir string) bool {
	files, _ := os.ReadDir(filepath.Join(dir, "db"))
	return len(files) > 0
}
