package config

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func TestChangingDataDirLeavesNoSharesBehind(t *testing.T) {
	home, disk := Home(t.TempDir()), filepath.Join(t.TempDir(), "disk")
	use := func(dir string) error {
		_, err := home.UseDataDir(Settings{DataDir: dir})
		return err
	}
	check(t, os.MkdirAll(filepath.Join(home.DataDir(), "db", "something"), 0o700))
	for _, same := range []string{"", "data", home.DataDir() + "/"} {
		if folder, err := home.UseDataDir(Settings{DataDir: same}); err != nil || folder != (DataFolder{Dir: home.DataDir()}) {
			t.Errorf("%q gives %+v, %v", same, folder, err)
		}
	}
	wantError(t, use("."), fault.Malformed, "of its own")
	wantError(t, use(disk), fault.Malformed, "shares are in "+home.DataDir())
	check(t, os.Rename(home.DataDir(), disk))
	check(t, use(disk))
	wantError(t, use(""), fault.Malformed, "shares are in "+disk)
	check(t, os.RemoveAll(disk))
	check(t, use(""))
}
