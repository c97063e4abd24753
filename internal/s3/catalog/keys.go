package catalog

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
)

const saltSize = 16

// keys derives a key for each blob from its random salt, so no key and counter
// are ever used twice.
type keys struct {
	master []byte
}

func newKeys(secret []byte) keys {
	return keys{must(hkdf.Extract(sha256.New, secret, []byte("avidp2p/catalog/1")))}
}

func newSalt() []byte {
	salt := make([]byte, saltSize)
	rand.Read(salt)
	return salt
}

func (k keys) block(purpose string, salt []byte) cipher.Block {
	return must(aes.NewCipher(must(hkdf.Expand(sha256.New, k.master, purpose+string(salt), 32))))
}

// record returns the cipher of one log record, whose nonce may thus be zero.
func (k keys) record(salt []byte) (aead cipher.AEAD, nonce []byte) {
	aead = must(cipher.NewGCM(k.block("record", salt)))
	return aead, make([]byte, aead.NonceSize())
}

// table returns the cipher of one file of the local copy.
func (k keys) table(salt []byte) cipher.AEAD { return must(cipher.NewGCM(k.block("table", salt))) }

// stream returns a blob's key stream from offset on. It needs no tag: every
// byte read is checked against a CID, and every CID comes from a sealed record.
func (k keys) stream(salt []byte, offset int64) cipher.Stream {
	if len(salt) == 0 {
		return plain{}
	}
	var counter, skip [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[8:], uint64(offset/aes.BlockSize))
	stream := cipher.NewCTR(k.block("data", salt), counter[:])
	stream.XORKeyStream(skip[:], skip[:offset%aes.BlockSize])
	return stream
}

// plain is the key stream of a blob that is not encrypted.
type plain struct{}

func (plain) XORKeyStream(dst, src []byte) { copy(dst, src) }

// must is for calls that fail only on a wrong key size.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
