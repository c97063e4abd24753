//go:build !linux

package datastore

// Only Linux maps files with huge pages.

func adviseHugePages(string, bool) {}
func trimHugePage(string)          {}
