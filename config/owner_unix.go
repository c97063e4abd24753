//go:build unix

package config

import (
	"os"
	"syscall"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// checkOwner keeps root from replacing a service's keys with a file that the service cannot read.
func (h Home) checkOwner() error {
	for _, dir := range []string{h.KeysDir(), h.Dir()} {
		info, err := os.Stat(dir)
		if err != nil {
			continue
		}
		if stat, ok := info.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 && stat.Uid != 0 {
			return fault.Forbidden.Errorf("%s belongs to another user, whose daemon could not read keys that root wrote: run this as that user, with `sudo -u '#%d'`", dir, stat.Uid)
		}
		break
	}
	return nil
}
