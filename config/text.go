package config

import (
	"bytes"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// maxFileBytes is far above any real file, and stops a wrong one early.
const maxFileBytes = 1 << 20

// readText reads a file that a person may have saved with any editor.
func readText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return "", err
	}
	if len(raw) > maxFileBytes {
		return "", fault.Malformed.Errorf("%s is over the limit of 1 MiB: is it the right file?", path)
	}
	return decodeText(raw), nil
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// decodeText returns raw as UTF-8 with Unix line ends and no byte-order mark.
func decodeText(raw []byte) string {
	// The files start with ASCII, so a zero byte there gives unmarked UTF-16 away.
	little := bytes.HasPrefix(raw, []byte{0xff, 0xfe}) || len(raw) > 1 && raw[0] != 0 && raw[1] == 0
	big := bytes.HasPrefix(raw, []byte{0xfe, 0xff}) || len(raw) > 1 && raw[0] == 0 && raw[1] != 0
	if little || big {
		order := unicode.BigEndian
		if little {
			order = unicode.LittleEndian
		}
		if decoded, err := unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder().Bytes(raw); err == nil {
			raw = decoded
		}
	}
	return lineEnds.Replace(strings.TrimLeft(string(raw), "\ufeff"))
}
