package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// newHelp stands in for cobra's, which succeeds for an unknown command.
func newHelp() *cobra.Command {
	return &cobra.Command{
		Use:     "help [COMMAND...]",
		Short:   "Describe a command",
		Example: "  avidp2p help swarm invite",
		RunE: func(help *cobra.Command, args []string) error {
			command, rest, _ := help.Root().Find(args) // what it cannot find is in rest
			if err := noSuchCommand(command, rest); err != nil {
				return err
			}
			command.InitDefaultHelpFlag()
			return command.Help()
		},
	}
}

func noSuchCommand(command *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	hint := didYouMean(command, args[0])
	if meant, ok := otherNames[args[0]]; ok && !command.HasParent() {
		hint = "; did you mean `avidp2p " + meant + "`?"
	}
	return fault.Malformed.Errorf("unknown command %.40q%s", args[0], hint)
}

// otherNames has the verbs that people bring from other programs, or type without their group.
var otherNames = map[string]string{
	"add": "put", "upload": "put", "cat": "get", "download": "get",
	"list": "pin ls", "rm": "pin rm", "unpin": "pin rm", "delete": "pin rm",
	"init": "swarm create", "create": "swarm create", "invite": "swarm invite", "peers": "swarm ls", "grow": "swarm grow",
	"join": "daemon --join INVITE", "start": "daemon", "serve": "daemon",
}

func suggestFlag(command *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok || unknown.GetSpecifiedShortnames() != "" {
		return err
	}
	flags := new(cobra.Command) // cobra suggests only commands
	command.Flags().VisitAll(func(f *pflag.Flag) { flags.AddCommand(&cobra.Command{Use: "--" + f.Name, RunE: command.RunE}) })
	return fmt.Errorf("%w%s", err, didYouMean(flags, "--"+unknown.GetSpecifiedName()))
}

func didYouMean(parent *cobra.Command, typed string) string {
	parent.SuggestionsMinimumDistance = min(2, (len(typed)+1)/3) // two edits turn any short word into any other
	if near := parent.SuggestionsFor(typed); len(near) > 0 {
		return "; did you mean " + strings.Join(near, " or ") + "?"
	}
	return ""
}

// takes accepts exactly the named arguments, and names the one that is missing.
func takes(names ...string) cobra.PositionalArgs {
	return func(command *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("missing %s: the usage is `%s`", names[len(args)], command.UseLine())
		case len(args) > len(names):
			return fmt.Errorf("unexpected argument %.80q: the usage is `%s`", args[len(names)], command.UseLine())
		}
		return nil
	}
}

// takesMore accepts one or more of the named argument.
func takesMore(name string) cobra.PositionalArgs {
	return func(command *cobra.Command, args []string) error {
		return takes(name)(command, args[:min(len(args), 1)])
	}
}
