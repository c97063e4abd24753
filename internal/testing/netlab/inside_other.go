//go:build !linux

package netlab

import "errors"

func inside[T any](string, func() (T, error)) (socket T, err error) {
	return socket, errors.ErrUnsupported
}
