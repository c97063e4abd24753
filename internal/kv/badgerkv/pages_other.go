//go:build !linux

package badgerkv

// Only Linux maps files with pages of several sizes.

func preparePages(string, int64) {}
func mappedRegion(string) region { return region{} }
func finishedBytes(string) int64 { return 0 }
func (region) pageOut()          {}
func adviseSmallPages(string)    {}
