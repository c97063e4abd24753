//go:build !linux

package badgerkv

// Only Linux maps files with pages of several sizes.

func adviseHugePages(string, bool) {}
func adviseSmallPages(string)      {}
func trimHugePage(string)          {}
