package main

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"os"
	"strings"
	"text/template"
	"time"
)

const debianFolder = "packaging/debian/"

// debianPackage writes the format itself, so that a release can be made on any system.
func debianPackage(c contents, number, arch string, modified time.Time) ([]byte, error) {
	files, err := installed(c)
	if err != nil {
		return nil, err
	}
	// A tilde sorts a release candidate before its release.
	control, err := controlFiles(files, strings.Replace(number, "-", "~", 1), arch)
	if err != nil {
		return nil, err
	}
	out := bytes.NewBufferString("!<arch>\n")
	member := func(name string, data []byte) {
		fmt.Fprintf(out, "%-16s%-12d%-6d%-6d%-8o%-10d`\n", name, modified.Unix(), 0, 0, 0o100644, len(data))
		out.Write(data)
		out.WriteString(strings.Repeat("\n", len(data)%2))
	}
	member("debian-binary", []byte("2.0\n"))
	for i, part := range []tree{control, files} {
		data, err := tarball(part.under("."), modified)
		if err != nil {
			return nil, err
		}
		member([]string{"control", "data"}[i]+".tar.gz", data)
	}
	return out.Bytes(), nil
}

func installed(c contents) (tree, error) {
	const byHand, packaged = "ExecStart=/usr/local/bin/", "ExecStart=/usr/bin/"
	before, after, found := strings.Cut(string(c.manual[unitFile].data), byHand)
	if !found {
		return nil, fmt.Errorf("%s has no %s to adapt", unitFile, byHand)
	}
	files := c.manual.under("usr/share/doc/avidp2p")
	files["usr/bin/avidp2p"] = executable(c.program)
	files["lib/systemd/system/avidp2p.service"] = plain([]byte(before + packaged + after))
	files["usr/share/bash-completion/completions/avidp2p"] = plain(c.completions["bash"])
	files["usr/share/zsh/vendor-completions/_avidp2p"] = plain(c.completions["zsh"])
	files["usr/share/fish/vendor_completions.d/avidp2p.fish"] = plain(c.completions["fish"])
	return files, nil
}

func controlFiles(files tree, version, arch string) (tree, error) {
	fields := struct {
		Version, Arch string
		KiB           int
	}{Version: version, Arch: arch}
	var sums, control bytes.Buffer
	for _, name := range files.names() {
		fmt.Fprintf(&sums, "%x  %s\n", md5.Sum(files[name].data), name)
		fields.KiB += (len(files[name].data) + 1023) / 1024
	}
	form, err := template.ParseFiles(debianFolder + "control")
	if err != nil {
		return nil, err
	}
	if err := form.Execute(&control, fields); err != nil {
		return nil, err
	}
	result := tree{"control": plain(control.Bytes()), "md5sums": plain(sums.Bytes())}
	for _, script := range []string{"postinst", "prerm", "postrm"} {
		data, err := os.ReadFile(debianFolder + script)
		if err != nil {
			return nil, err
		}
		result[script] = executable(data)
	}
	return result, nil
}
