package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// nfpm runs as a program, so that it adds nothing to go.mod.
const nfpm = "github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0"

// packages returns a Linux target's packages, by their extensions.
func (r release) packages(c contents, arch string) (map[string][]byte, error) {
	staged := filepath.Join(r.scratch, "staged-"+arch)
	if err := stage(c, staged, r.time); err != nil {
		return nil, err
	}
	packages := map[string][]byte{}
	for _, format := range []string{"deb", "rpm"} {
		made := staged + "." + format
		command := exec.Command("go", "run", nfpm, "package", "--config", "packaging/nfpm.yaml", "--packager", format, "--target", made)
		command.Env = append(os.Environ(), "STAGED="+staged, "VERSION="+r.version, "ARCH="+arch, fmt.Sprint("SOURCE_DATE_EPOCH=", r.time.Unix()))
		_, err := output(command)
		if err == nil {
			packages[format], err = os.ReadFile(made)
		}
		if err != nil {
			return nil, err
		}
	}
	return packages, nil
}

// stage writes the files that packaging/nfpm.yaml names.
func stage(c contents, dir string, modified time.Time) error {
	const byHand, packaged = "ExecStart=/usr/local/bin/", "ExecStart=/usr/bin/"
	before, after, found := strings.Cut(string(c.manual[unitFile].data), byHand)
	if !found {
		return fmt.Errorf("%s has no %s to adapt", unitFile, byHand)
	}
	files := c.manual.under("manual")
	files["avidp2p"], files["avidp2p.service"] = plain(c.program), plain([]byte(before+packaged+after))
	for shell, text := range c.completions {
		files[shell] = plain(text)
	}
	for name, file := range files {
		path := filepath.Join(dir, name)
		// The modes are set apart, since the umask would change the package.
		err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, file.data, 0o644), os.Chmod(path, 0o644), os.Chmod(filepath.Dir(path), 0o755))
		if err != nil {
			return err
		}
	}
	// nfpm takes the times of a tree from its files.
	return filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		return errors.Join(err, os.Chtimes(path, modified, modified))
	})
}
