//go:build !linux

package netlab

import (
	"errors"
	"os"
)

func inside[T any](string, func() (T, error)) (socket T, err error) {
	return socket, errors.ErrUnsupported
}

func openTap(string) (*os.File, error) { return nil, errors.ErrUnsupported }
