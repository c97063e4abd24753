package s3

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"io"
	"os"
)

// spool is a temporary file under a key that only memory has. Writing to it never fails: when the
// disk refuses, it gives the file up.
type spool struct {
	file   *os.File // nil once it is given up
	block  cipher.Block
	writer io.Writer
}

// newSpool takes the system's temporary folder for "". It makes no file for over exportedOnDisk bytes.
func newSpool(folder string, size int64) *spool {
	if size > exportedOnDisk {
		return &spool{}
	}
	key := make([]byte, 32)
	rand.Read(key)
	block, _ := aes.NewCipher(key) // the key's size is right
	s := &spool{block: block}
	if folder != "" {
		_ = os.MkdirAll(folder, 0o700) // a gateway that has never loaded a catalog lacks it
	}
	if file, err := os.CreateTemp(folder, "spool"); err == nil {
		_ = os.Remove(file.Name()) // so that a crash leaves nothing; close tries again
		s.file, s.writer = file, cipher.StreamWriter{S: s.keyStream(), W: file}
	}
	return s
}

func (s *spool) keyStream() cipher.Stream { return cipher.NewCTR(s.block, make([]byte, aes.BlockSize)) }

func (s *spool) Write(p []byte) (int, error) {
	if s.file != nil {
		if _, err := s.writer.Write(p); err != nil {
			s.close()
		}
	}
	return len(p), nil
}

// reread returns all that was written, if the file has it.
func (s *spool) reread() (_ io.Reader, whole bool) {
	if s.file == nil {
		return nil, false
	}
	_, err := s.file.Seek(0, io.SeekStart)
	return cipher.StreamReader{S: s.keyStream(), R: s.file}, err == nil
}

func (s *spool) close() {
	if s.file != nil {
		s.file.Close()
		_ = os.Remove(s.file.Name())
		s.file = nil
	}
}
