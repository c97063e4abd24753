package main

import (
	"bytes"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func commands() (all []*cobra.Command) {
	root := newRoot(new(globals))
	root.InitDefaultHelpCmd()
	all = append(all, root)
	for i := 0; i < len(all); i++ {
		all = append(all, all[i].Commands()...)
	}
	return all
}

var (
	invocation = regexp.MustCompile(`\bavidp2p ((?:'[^']*'|[^|&>#)\n])*)`)
	word       = regexp.MustCompile(`'[^']*'|\S+`)
)

func TestEveryHelpHasAnExampleThatIsUnderstood(t *testing.T) {
	for _, command := range commands() {
		var help bytes.Buffer
		command.SetOut(&help)
		if err := command.Help(); err != nil || !strings.Contains(help.String(), "Examples:") || !strings.Contains(command.Example, command.CommandPath()) {
			t.Errorf("the help of %s has no example of it: %v", command.CommandPath(), err)
		}
		for _, example := range invocation.FindAllStringSubmatch(command.Example, -1) {
			if err := understand(word.FindAllString(example[1], -1)); err != nil {
				t.Errorf("%s: %v", example[0], err)
			}
		}
	}
}

// understand does all that comes before a command runs.
func understand(args []string) error {
	root := commands()[0]
	prepare(root, new(bool))
	command, args, err := root.Find(args)
	if err != nil {
		return err
	}
	if err := command.ParseFlags(args); err != nil {
		return err
	}
	return command.ValidateArgs(command.Flags().Args())
}

func TestTheManualHasEveryCommandAndFlag(t *testing.T) {
	manual, err := os.ReadFile("../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, command := range commands()[1:] {
		name := strings.TrimPrefix(command.CommandPath(), "avidp2p ")
		rows := strings.Join(regexp.MustCompile("(?m)^.*`"+name+"[ `].*$").FindAllString(string(manual), -1), "")
		if rows == "" {
			t.Errorf("docs/commands.md lacks %s", name)
		}
		command.LocalFlags().VisitAll(func(f *pflag.Flag) {
			if f.Name != "json" && !strings.Contains(rows, "--"+f.Name) && !strings.Contains(rows, "[-"+f.Shorthand+" ") {
				t.Errorf("docs/commands.md lacks %s --%s", name, f.Name)
			}
		})
	}
}

func TestATerminalGetsOnlyText(t *testing.T) {
	for text, shown := range map[string]bool{"größe\r\n\tx": true, "\x1b[2J": false, "a\x00": false, "\u009b2J": false} {
		var terminal bytes.Buffer
		_, err := textOnly{&terminal}.Write([]byte(text))
		if (terminal.String() == text) != shown || fault.Malformed.Is(err) == shown {
			t.Errorf("%q: showed %q, %v", text, &terminal, err)
		}
	}
}
