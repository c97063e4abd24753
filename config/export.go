package config

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"filippo.io/age"
	"filippo.io/age/armor"
	"golang.org/x/text/unicode/norm"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
)

const (
	exportVersion = 1
	// exportTitle is the first line of an export, for whoever finds the file years later.
	exportTitle = "avidp2p keys, under a passphrase. To use them, run: avidp2p keys import FILE"
	// The work factor of scrypt is a power of two. That of an export takes about a second and
	// 256 MiB. A file that asks for over four times as much is refused.
	maxWorkFactor = 20
	// maxPassphraseBytes tells a passphrase from a file that was given in its place.
	maxPassphraseBytes = 1024
)

// workFactor is a variable so that tests can lower it.
var workFactor = 18

// exportFile is what an export holds inside its encryption.
type exportFile struct {
	Version  uint          `json:"version"`
	Swarm    secret        `json:"swarm,omitempty"`
	Archives []archiveKeys `json:"archives"`
}

// Export is the decrypted contents of what Keys.Export returned.
type Export struct {
	swarm    SwarmID // zero if the node had not joined one
	archives []archiveKeys
}

// String keeps the secrets out of logs.
func (e Export) String() string { return "exported keys of swarm " + e.swarm.String() }

// GoString is String.
func (e Export) GoString() string { return e.String() }

// Export returns the keys of all archives as text, encrypted under a passphrase. It leaves
// out the node's identity, the admin key and the pre-shared key.
func (k Keys) Export(passphrase string) ([]byte, error) {
	passphrase, err := tidyPassphrase(passphrase)
	if err != nil {
		return nil, err
	}
	file := exportFile{Version: exportVersion, Archives: k.archiveKeys()}
	if k.Swarm != (SwarmID{}) {
		file.Swarm = k.Swarm[:]
	}
	recipient, err := age.NewScryptRecipient(passphrase)
	if err != nil {
		return nil, err
	}
	recipient.SetWorkFactor(workFactor)
	text := bytes.NewBufferString(exportTitle + "\n")
	armored := armor.NewWriter(text)
	sealed, err := age.Encrypt(armored, recipient)
	if err == nil {
		err = errors.Join(json.NewEncoder(sealed).Encode(file), sealed.Close(), armored.Close())
	}
	return text.Bytes(), err
}

// tidyPassphrase removes what differs between keyboards, editors and systems, and cannot be seen.
func tidyPassphrase(typed string) (string, error) {
	tidy := norm.NFC.String(strings.TrimFunc(typed, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' }))
	tidy = strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Zs, r) { // such as a no-break space
			return ' '
		}
		return r
	}, tidy)
	switch {
	case tidy == "":
		return "", fault.Malformed.Errorf("the passphrase is empty")
	case len(tidy) > maxPassphraseBytes:
		return "", fault.Malformed.Errorf("a passphrase has at most %d bytes", maxPassphraseBytes)
	case !utf8.ValidString(typed):
		return "", fault.Malformed.Errorf("the passphrase is not UTF-8 text: if it comes from a file, save that as UTF-8")
	case strings.ContainsFunc(tidy, unicode.IsControl):
		return "", fault.Malformed.Errorf("the passphrase holds a line break or another control character: it must be one line that can be typed")
	}
	return tidy, nil
}

// IsExport reports whether a file's contents are those of an export.
func IsExport(contents []byte) bool {
	return strings.HasPrefix(strings.TrimSpace(decodeText(contents[:min(len(contents), 4*len(exportTitle))])), exportTitle)
}

// ReadExport decrypts an export. It asks for the passphrase only if r holds one.
func ReadExport(r io.Reader, ask func() (string, error)) (Export, error) {
	raw, err := io.ReadAll(io.LimitReader(r, maxFileBytes+1))
	if err != nil {
		return Export{}, err
	}
	sealed, err := unarmor(raw)
	if err != nil {
		return Export{}, err
	}
	passphrase, err := ask()
	if err == nil {
		passphrase, err = tidyPassphrase(passphrase)
	}
	if err != nil {
		return Export{}, err
	}
	identity, err := age.NewScryptIdentity(passphrase)
	if err != nil {
		return Export{}, err
	}
	identity.SetMaxWorkFactor(maxWorkFactor)
	opened, err := age.Decrypt(bytes.NewReader(sealed), identity)
	if _, wrong := errors.AsType[*age.NoIdentityMatchError](err); wrong {
		return Export{}, fault.Forbidden.Errorf("wrong passphrase, or the first lines of the file have been changed; nothing was imported")
	} else if err != nil {
		return Export{}, errDamagedExport
	}
	plain, err := io.ReadAll(opened)
	if err != nil {
		return Export{}, errDamagedExport
	}
	return parseExport(plain)
}

var (
	errNoExport      = fault.Malformed.Errorf("this is not a file that `avidp2p keys export` wrote")
	errDamagedExport = fault.Invalid.Errorf("the file of keys is damaged or cut short: use another copy, or export again")
)

// unarmor is more patient than age, since the file may have been through a mail program, a
// password manager or a printer. The encryption still detects any change to what it holds.
func unarmor(raw []byte) ([]byte, error) {
	text := decodeText(raw)
	_, body, begun := strings.Cut(text, strings.Trim(armor.Header, "-"))
	body, rest, ended := strings.Cut(body, strings.Trim(armor.Footer, "-"))
	switch {
	case len(raw) > maxFileBytes:
		return nil, errNoExport
	case !begun && strings.Contains(text, "AGE-SECRET-KEY-"):
		return nil, fault.Malformed.Errorf("%w. If it is from a node's keys/ folder, put that whole folder into an empty home instead", errNoExport)
	case !begun && !IsExport(raw):
		return nil, errNoExport
	case !ended:
		return nil, errDamagedExport
	case strings.Contains(rest, armor.Header):
		return nil, fault.Malformed.Errorf("this file holds several exports: save each in a file of its own, and import them one by one")
	}
	sealed, err := base64.RawStdEncoding.DecodeString(strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || strings.ContainsRune("-=>", r) {
			return -1
		}
		return r
	}, body))
	if err != nil {
		return nil, errDamagedExport
	}
	if bytes.HasPrefix(sealed, []byte("age-encryption.org/v1\n-> X25519 ")) {
		return nil, errNoExport
	}
	return sealed, nil
}

func parseExport(plain []byte) (e Export, _ error) {
	var probe struct{ Version uint }
	if json.Unmarshal(plain, &probe) != nil || probe.Version == 0 {
		return e, errNoExport
	}
	if err := codec.CheckVersion(probe.Version, exportVersion); err != nil {
		return e, fmt.Errorf("the file of keys: %w", err)
	}
	var file exportFile
	if json.Unmarshal(plain, &file) != nil || len(file.Archives) == 0 || slices.ContainsFunc(file.Archives, archiveKeys.damaged) {
		return e, errNoExport
	}
	copy(e.swarm[:], file.Swarm)
	e.archives = file.Archives
	return e, nil
}
