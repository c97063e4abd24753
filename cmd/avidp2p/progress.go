package main

import (
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/units"
)

// Often enough to look alive, seldom enough to cost nothing.
const redrawInterval = 100 * time.Millisecond

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// waitFlag is the flag --wait. The zero value does not wait.
type waitFlag struct {
	limit     time.Duration
	reconnect func() (*client.Client, error)
}

func (p *waitFlag) addFlag(command *cobra.Command, g *globals) {
	p.limit, p.reconnect = client.DefaultWait, g.connect
	command.Flags().Var(p, "wait", "once under way, wait this long for the swarm or the daemon to come back; 0 gives up at once")
}

func (p *waitFlag) Type() string   { return "duration" }
func (p *waitFlag) String() string { return "1h" }

func (p *waitFlag) Set(text string) (err error) {
	p.limit, err = units.ParseDuration(text)
	return err
}

// display tells the user how a transfer goes. Off a terminal it draws no bar.
type display struct {
	bar *progressbar.ProgressBar
}

// watch returns the options of a transfer that is shown until done is called. A size of 0 is unknown.
func (p waitFlag) watch(verb string, size int64, withBar bool) (_ client.Transfer, done func()) {
	d := new(display)
	t := client.Transfer{Wait: p.limit, Reconnect: p.reconnect, Log: func(message string) { d.say("%s", message) }}
	if p.limit == 0 {
		t.Wait = -1
	}
	t.Waiting = func(reason error) {
		if reason != nil {
			d.say("waiting for up to %v to go on (see --wait): %v", p.limit, reason)
		} else {
			d.say("going on")
		}
	}
	if !withBar || !isTerminal(os.Stderr) {
		return t, func() {}
	}
	d.bar = newBar(verb, size)
	t.Progress = func(bytes int64) { _ = d.bar.Set64(bytes) } // a failure to draw must not fail the transfer
	return t, func() { _, _ = d.bar.Clear(), d.bar.Exit() }
}

func newBar(verb string, size int64) *progressbar.ProgressBar {
	if size <= 0 {
		size = -1
	}
	return progressbar.NewOptions64(size,
		progressbar.OptionSetWriter(os.Stderr),
		progressbar.OptionSetDescription(verb),
		progressbar.OptionShowBytes(true),
		progressbar.OptionUseIECUnits(true),
		progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(20),
		progressbar.OptionThrottle(redrawInterval),
		progressbar.OptionClearOnFinish(),
		progressbar.OptionSetRenderBlankState(true), // or the clock starts after the first bytes
	)
}

func (d *display) say(format string, args ...any) {
	if d.bar != nil {
		_ = d.bar.Clear()
	}
	warn(format, args...)
}
