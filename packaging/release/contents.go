package main

import (
	"bytes"
	"debug/buildinfo"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

const (
	unitFile    = "packaging/avidp2p.service"
	noticesFile = "THIRD_PARTY_NOTICES"
)

// contents is what goes into an archive or a package.
type contents struct {
	program []byte
	// manual has its paths in the checkout, so that its links work.
	manual tree
	// completions are by shell.
	completions map[string][]byte
}

var completionFiles = map[string]string{"bash": "avidp2p.bash", "zsh": "_avidp2p", "fish": "avidp2p.fish", "powershell": "avidp2p.ps1"}

// gather returns what all targets share.
func gather(program string) (contents, error) {
	c := contents{manual: tree{}, completions: map[string][]byte{}}
	// Asking Git keeps out whatever else lies in these folders.
	tracked, err := output(exec.Command("git", "ls-files", "-z", "README.md", "LICENSE*", "docs", unitFile, "packaging/alerts.yml"))
	if err != nil {
		return c, err
	}
	for name := range strings.SplitSeq(strings.TrimSuffix(string(tracked), "\x00"), "\x00") {
		data, err := os.ReadFile(name)
		if err != nil {
			return c, err
		}
		c.manual[name] = plain(data)
	}
	for shell := range completionFiles {
		if c.completions[shell], err = output(exec.Command(program, "completion", shell)); err != nil {
			return c, err
		}
	}
	return c, nil
}

// with adds one target's program.
func (c contents) with(program string) (contents, error) {
	text, err := notices(program)
	if err != nil {
		return c, err
	}
	c.manual = maps.Clone(c.manual)
	c.manual[noticesFile] = plain(text)
	c.program, err = os.ReadFile(program)
	return c, err
}

func (c contents) archive(t target) tree {
	files := maps.Clone(c.manual)
	files[t.program()] = executable(c.program)
	for shell, name := range completionFiles {
		files["completions/"+name] = plain(c.completions[shell])
	}
	return files
}

var licenceName = regexp.MustCompile(`(?i)^(licen[sc]e|copying|notice|unlicense)`)

// notices collects the licences of all that is linked into a program. Most of
// them demand to be passed on with it.
func notices(program string) ([]byte, error) {
	info, err := buildinfo.ReadFile(program)
	if err != nil {
		return nil, err
	}
	args := []string{"list", "-m", "-f", "{{.Path}} {{.Version}}\t{{.Dir}}"}
	for _, module := range info.Deps {
		args = append(args, module.Path)
	}
	modules, err := output(exec.Command("go", args...))
	if err != nil {
		return nil, err
	}
	goRoot, err := output(exec.Command("go", "env", "GOROOT"))
	if err != nil {
		return nil, err
	}
	var text bytes.Buffer
	for line := range strings.Lines(info.GoVersion + "\t" + string(goRoot) + string(modules)) {
		module, dir, _ := strings.Cut(strings.TrimSpace(line), "\t")
		files, err := os.ReadDir(dir)
		if err != nil {
			return nil, fmt.Errorf("the licence of %s: %w", module, err)
		}
		fmt.Fprintf(&text, "======== %s\n\n", module)
		for _, file := range files {
			if !file.IsDir() && licenceName.MatchString(file.Name()) {
				licence, err := os.ReadFile(filepath.Join(dir, file.Name()))
				if err != nil {
					return nil, err
				}
				fmt.Fprintf(&text, "%s\n\n", bytes.TrimSpace(licence))
			}
		}
	}
	return text.Bytes(), nil
}
