package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
)

const (
	exportReminder = "run `avidp2p keys export -o FILE`, and keep the file outside the swarm"
	// A shorter passphrase gets a warning.
	soundPassphrase = 12
)

func newKeys(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:   "keys",
		Short: "Back up your archive's keys, or share them with another of your machines",
		Long: `Back up your archive's keys, or share them with another of your machines.

An archive is the pins and buckets that one set of keys owns. The swarm can restore
everything but those keys. Machines that have the same keys see the same pins.`,
		Example: "  avidp2p keys export -o /media/usb/archive.keys\n  avidp2p keys import /media/usb/archive.keys",
	}
	command.AddCommand(newKeysExport(g), newKeysImport(g))
	return command
}

type exportedFile struct {
	File string `json:"file"`
}

func newKeysExport(g *globals) *cobra.Command {
	var to destination
	command := &cobra.Command{
		Use:   "export -o FILE",
		Short: "Write the archive's keys to a file, under a passphrase",
		Long: `Write the archive's keys to a file, under a passphrase.

The file holds the writer, encryption and S3 keys. Whoever has it and the passphrase
can read and delete all that you store. It holds neither the node's identity nor the
swarm's admin key. The passphrase is asked for, or taken from $AVIDP2P_PASSPHRASE.

The keys come from the home, so no daemon needs to be running. With --api they come
from that daemon.`,
		Example: "  avidp2p keys export -o /media/usb/archive.keys",
		Args:    takes(),
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		if to.path == "" || to.path == "-" && out.json {
			return fault.Malformed.Errorf("name the file to write with -o, such as one on a USB stick")
		}
		source, err := g.keySource()
		if err != nil {
			return err
		}
		if err := source.checkDestination(to); err != nil {
			return err
		}
		passphrase, err := readPassphrase(command.Context(), true)
		if err != nil {
			return err
		}
		file, err := source.export(command.Context(), passphrase)
		if err == nil {
			err = saveSecret(to, file)
		}
		if err != nil {
			return err
		}
		source.finish()
		if utf8.RuneCountInString(passphrase) < soundPassphrase {
			warn("that passphrase is short: whoever finds the file could guess it, and four random words would be safer")
		}
		if to.isStdout() {
			return nil
		}
		return report(out, exportedFile{to.path}, func(out *output, result exportedFile) error {
			out.line("Wrote %s. Keep it, and its passphrase, away from this machine and outside the swarm.", result.File)
			return nil
		})
	}
	to.addFlags(command)
	return command
}

// keySource is a home with its keys, or else a daemon.
type keySource struct {
	home   config.Home
	keys   config.Keys
	remote *client.Client
}

func (g *globals) keySource() (s keySource, err error) {
	if g.apiFlag != "" || g.homeFlag == "" && os.Getenv("AVIDP2P_API") != "" {
		s.remote, err = g.connect()
	} else if s.home, err = g.localHome(); err == nil {
		s.keys, err = s.home.Keys()
	}
	return s, err
}

// checkDestination fails before the user has typed a passphrase twice.
func (s keySource) checkDestination(to destination) error {
	if to.isStdout() {
		return nil
	}
	dir, err := os.Stat(filepath.Dir(to.path))
	if err != nil || !dir.IsDir() {
		return fault.NotFound.Errorf("there is no folder %s: is the disk mounted?", filepath.Dir(to.path))
	}
	if keys, err := os.Stat(s.home.KeysDir()); err == nil && os.SameFile(dir, keys) {
		return fault.Malformed.Errorf("%s is among the keys that it is to back up: choose a place outside the home", to.path)
	}
	if info, err := os.Stat(to.path); err == nil && !info.Mode().IsRegular() {
		return fault.Malformed.Errorf("%s is a folder or a device: give -o a file's name", to.path)
	}
	if to.taken() {
		return to.errTaken()
	}
	return nil
}

func (s keySource) export(ctx context.Context, passphrase string) ([]byte, error) {
	if s.remote != nil {
		return s.remote.ExportKeys(ctx, passphrase)
	}
	return s.keys.Export(passphrase)
}

func (s keySource) finish() {
	if s.remote != nil {
		return
	}
	if err := s.home.NoteExported(s.keys); err != nil {
		warn("%v", err)
	}
	if s.keys.Admin != nil {
		warn("the admin key is not in the file. Copy the whole folder %s too: without it nobody can invite a new machine.", s.home.KeysDir())
	}
}

func saveSecret(to destination, contents []byte) (err error) {
	switch {
	case to.isStdout():
		_, err = os.Stdout.Write(contents)
	case to.force:
		err = durable.Replace(to.path, contents)
	default:
		err = durable.Create(to.path, contents)
	}
	if err != nil {
		return fmt.Errorf("cannot write %s, so there is no backup: %w", to.path, err)
	}
	return nil
}

type importedKeys struct {
	Writer string   `json:"writer"`
	Former []string `json:"former"`
	Added  int      `json:"added"`
}

func newKeysImport(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:   "import FILE",
		Short: "Make this machine part of the archive whose keys are in a file",
		Long: `Make this machine part of the archive whose keys are in a file.

Stop the daemon first. It works before or after the node has joined the swarm. The
passphrase is asked for, or taken from $AVIDP2P_PASSPHRASE.

The node keeps its identity and every key that it had. New pins go to the imported
archive. Earlier pins stay listed here, and earlier buckets keep their S3 keys.`,
		Example: "  avidp2p keys import archive.keys && avidp2p daemon --join INVITE",
		Args:    takes("FILE"),
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		home, err := g.localHome()
		if err != nil {
			return err
		}
		if _, err := home.APIURL(); err == nil {
			return fault.Conflict.Errorf("a daemon is running on the home %s: stop it, import the keys, and start it again", home)
		}
		file, err := openInput(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		export, err := config.ReadExport(file, func() (string, error) { return readPassphrase(command.Context(), false) })
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		imported, err := home.ImportKeys(export)
		if err != nil {
			return err
		}
		archives := imported.Keys.Archives()
		result := importedKeys{Writer: archives[0].String(), Former: []string{}, Added: imported.Added}
		for _, former := range archives[1:] {
			result.Former = append(result.Former, former.String())
		}
		return report(out, result, func(out *output, result importedKeys) error {
			showImport(out, imported, result)
			return nil
		})
	}
	return command
}

func showImport(out *output, imported config.Import, result importedKeys) {
	if result.Added == 0 {
		out.line("This home has those keys already, so nothing has changed.")
		return
	}
	out.line("Imported. This machine stores new pins and buckets as the writer %s.", result.Writer)
	if imported.Switched {
		out.line("It keeps its former keys. What it stored before stays listed here, and its S3 keys keep their buckets.")
	}
	if imported.Keys.Swarm == (config.SwarmID{}) {
		out.line("Now run `avidp2p daemon --join INVITE`, with a new invite.")
	} else {
		out.line("Now start the daemon again.")
	}
}

// remindOfKeys tells a person, and not a script, that what was just stored depends on keys
// that have no backup.
func remindOfKeys(ctx context.Context, c *client.Client) {
	if !isTerminal(os.Stderr) {
		return
	}
	if status, err := c.Status(ctx); err == nil && lacksBackup(status) {
		warn("your keys have no backup yet, and without them nobody can list or decrypt what you store:\n%s", exportReminder)
	}
}

// lacksBackup says nothing of an older daemon, which cannot tell.
func lacksBackup(s api.Status) bool { return s.KeysExported != nil && !*s.KeysExported }
