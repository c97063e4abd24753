package main

import (
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// A shell cannot usefully offer more, and the user is waiting.
const maxCompletions = 500

func newCompletion() *cobra.Command {
	return &cobra.Command{
		Use:   "completion bash|zsh|fish|powershell",
		Short: "Print a shell's completion script",
		Example: `  source <(avidp2p completion bash)
  avidp2p completion zsh > "${fpath[1]}/_avidp2p"
  avidp2p completion fish > ~/.config/fish/completions/avidp2p.fish`,
		ValidArgs: []string{"bash", "zsh", "fish", "powershell"},
		Args:      cobra.MatchAll(takes("the shell"), cobra.OnlyValidArgs),
		RunE: func(command *cobra.Command, args []string) error {
			switch root := command.Root(); args[0] {
			case "bash":
				return root.GenBashCompletionV2(os.Stdout, true)
			case "zsh":
				return root.GenZshCompletion(os.Stdout)
			case "fish":
				return root.GenFishCompletion(os.Stdout, true)
			default:
				return root.GenPowerShellCompletionWithDesc(os.Stdout)
			}
		},
	}
}

// completeCID offers the pinned CIDs, each with its name, and the names.
func (g *globals) completeCID(command *cobra.Command, args []string, typed string) (found []cobra.Completion, _ cobra.ShellCompDirective) {
	c, err := g.connect()
	if err != nil || len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	for pin, err := range c.Pins(command.Context()) {
		if err != nil || len(found) >= maxCompletions {
			break
		}
		if name := client.QuoteName(pin.Name); name != "" && strings.HasPrefix(name, typed) && !slices.Contains(found, name) {
			found = append(found, name)
		}
		if strings.HasPrefix(pin.CID, typed) {
			found = append(found, cobra.CompletionWithDesc(pin.CID, fault.Printable(pin.Name)))
		}
	}
	return found, cobra.ShellCompDirectiveNoFileComp
}

// completeMember offers the names of members, and of nodes that offer storage.
func (g *globals) completeMember(command *cobra.Command, args []string, _ string) (found []cobra.Completion, _ cobra.ShellCompDirective) {
	c, err := g.connect()
	if err != nil || len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	swarm, _ := c.Swarm(command.Context()) // a failure leaves nothing to offer
	for _, member := range swarm.Members {
		found = append(found, fault.Printable(member.Name))
	}
	for _, offer := range swarm.Offers {
		found = append(found, fault.Printable(offer.Name))
	}
	return found, cobra.ShellCompDirectiveNoFileComp
}
