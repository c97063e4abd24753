package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/daemon"
	"github.com/avidp2p/avidp2p/internal/devnet"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

type devnetResult struct {
	Dir   string       `json:"dir"`
	Nodes []devnetNode `json:"nodes"`
	Pins  []devnetPin  `json:"pins"`
}

type devnetNode struct {
	Name string `json:"name"`
	Home string `json:"home"`
	// API is left out while the node is not running.
	API string `json:"api,omitempty"`
}

type devnetPin struct {
	api.Pin
	URL string `json:"url"`
}

func newDevnet(g *globals) *cobra.Command {
	options := devnet.Options{Version: buildInfo().Version, Log: os.Stderr}
	var initOnly bool
	command := &cobra.Command{
		Use:   "devnet [FILE...]",
		Short: "Run a whole swarm on this machine, to try things out",
		Long: `Run a whole swarm on this machine, pin each FILE, and serve until Ctrl-C.

The nodes are real ones, and talk over loopback only. Node i, from 1, has the home
DIR/node<i> and the API port PORT+i-1. Without --dir, all is deleted at the end.`,
		Example: `  avidp2p devnet README.md
  avidp2p devnet --nodes 10 --dir net --init-only && avidp2p daemon --home net/node1`,
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, files []string) error {
		switch {
		case g.homeFlag != "" || g.apiFlag != "":
			return fault.Malformed.Errorf("a devnet has homes and APIs of its own: use --dir and --port")
		case initOnly && len(files) > 0:
			return fault.Malformed.Errorf("--init-only starts no node, and so cannot pin %s", files[0])
		}
		for _, file := range files {
			if _, err := os.Stat(file); err != nil && file != "-" {
				return tree.Unreadable(err)
			}
		}
		network, err := devnet.Create(options)
		if err != nil {
			return err
		}
		if initOnly {
			return report(out, describeDevnet(network), showIdleDevnet)
		}
		return errors.Join(serveDevnet(command.Context(), network, files, g.homeFlag, out), network.Close())
	}
	flags := command.Flags()
	flags.IntVar(&options.Nodes, "nodes", 4, "how many nodes to run")
	flags.IntVar(&options.Seats, "seats", 0, "nodes that hold each stripe (default --nodes)")
	flags.StringVar(&options.Dir, "dir", "", "keep the homes in this `folder`, or reopen them (default a temporary one)")
	flags.IntVar(&options.Port, "port", 7400, "the first node's API port; 0 picks free ones")
	flags.BoolVar(&initOnly, "init-only", false, "write the homes and exit; run each with \"avidp2p daemon\"")
	return command
}

func serveDevnet(ctx context.Context, network *devnet.Devnet, files []string, home string, out *output) error {
	daemon.TuneProcess(ctx)
	if err := network.Start(ctx); err != nil {
		return err
	}
	first := network.Daemons[0]
	c, err := (&globals{homeFlag: network.Homes[0].Dir()}).newClient(first.URL, first.Token)
	if err != nil {
		return err
	}
	result := describeDevnet(network)
	for _, file := range files {
		pin, err := upload{path: file, options: client.PathOptions{PutOptions: client.PutOptions{Name: defaultName(file)}, Home: home}}.send(ctx, c)
		if err != nil {
			return err
		}
		result.Pins = append(result.Pins, devnetPin{pin, first.URL + "/v1/blobs/" + pin.CID})
	}
	c.Close()
	err = report(out, result, func(out *output, r devnetResult) error {
		showRunningDevnet(out, r, loginLink(first.URL, first.Token))
		return nil
	})
	if err == nil {
		<-ctx.Done()
	}
	return err
}

func describeDevnet(network *devnet.Devnet) devnetResult {
	result := devnetResult{Dir: network.Dir, Pins: []devnetPin{}}
	for _, home := range network.Homes {
		result.Nodes = append(result.Nodes, devnetNode{Name: filepath.Base(home.Dir()), Home: home.Dir()})
	}
	for i, d := range network.Daemons {
		result.Nodes[i].API = d.URL
	}
	return result
}

func showIdleDevnet(out *output, r devnetResult) error {
	for _, node := range r.Nodes {
		out.line("avidp2p daemon --home %s", shellWord(node.Home))
	}
	return nil
}

func showRunningDevnet(out *output, r devnetResult, page string) {
	for _, node := range r.Nodes {
		out.row(node.Name, node.API, node.Home)
	}
	for _, pin := range r.Pins {
		out.row()
		out.line("Pinned %s", pin.Name)
		out.row("  CID", pin.CID)
		out.row("  URL", pin.URL)
		out.row("  Try", "curl "+pin.URL)
	}
	out.row()
	out.row("Web page", page)
	out.row("Commands", "export AVIDP2P_HOME="+shellWord(r.Nodes[0].Home)+"; avidp2p status")
	out.row()
	out.line("The swarm is ready. Ctrl-C stops it.")
}

// shellWord quotes a path for a line that the user will paste.
func shellWord(path string) string {
	if !strings.ContainsAny(path, " !\"#$&'()*;<>?[]`{|}~") {
		return path
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}
