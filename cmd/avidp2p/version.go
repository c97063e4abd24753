package main

import (
	"cmp"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set for a release, with -ldflags "-X main.version=v1.2.3".
var version string

type build struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitempty"`
	Modified bool   `json:"modified"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func buildInfo() build {
	b := build{Version: version, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok {
		b.Version = cmp.Or(b.Version, info.Main.Version)
		for _, setting := range info.Settings {
			switch setting.Key {
			case "vcs.revision":
				b.Commit = setting.Value
			case "vcs.modified":
				b.Modified = setting.Value == "true"
			}
		}
	}
	b.Version = cmp.Or(b.Version, "(devel)")
	return b
}

func newVersion() *cobra.Command {
	command := &cobra.Command{
		Use:     "version",
		Short:   "Print the release and how it was built",
		Example: "  avidp2p version --json",
		Args:    takes(),
	}
	out := newOutput(command)
	command.RunE = func(*cobra.Command, []string) error { return report(out, buildInfo(), showBuild) }
	return command
}

func showBuild(out *output, b build) error {
	out.line("avidp2p %s, built with %s for %s", b.Version, b.Go, b.Platform)
	switch {
	case b.Modified:
		out.line("commit %s, with local changes", b.Commit)
	case b.Commit != "":
		out.line("commit %s", b.Commit)
	}
	return nil
}
