//go:build !linux

package badgerkv

// Only Linux maps files with pages of several sizes.

func adviseHugePages(string, bool) region { return region{} }
func finishedBytes(string) int64          { return 0 }
func (region) pageOut()                   {}
func adviseSmallPages(string)             {}
func trimHugePage(string)                 {}
