//go:build !unix

package daemon

func superviseProcess() {}
