//go:build !unix

package config

func (Home) checkOwner() error { return nil }
