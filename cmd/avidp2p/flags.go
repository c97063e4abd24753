package main

import (
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/internal/units"
)

// sizeFlag takes a size as people type it, such as 500GB.
type sizeFlag struct{ bytes *int64 }

func (f sizeFlag) Type() string   { return "size" }
func (f sizeFlag) String() string { return strconv.FormatInt(*f.bytes, 10) }

func (f sizeFlag) Set(text string) (err error) {
	*f.bytes, err = units.ParseSize(text)
	return err
}

// dateFlag takes a date, a time or a duration from now.
type dateFlag struct{ date *time.Time }

func (f dateFlag) Type() string { return "date" }

func (f dateFlag) String() string {
	if f.date.IsZero() {
		return ""
	}
	return f.date.Format(time.RFC3339)
}

func (f dateFlag) Set(text string) (err error) {
	*f.date, err = units.ParseDate(text, time.Now())
	return err
}

// offer makes the shell complete a flag with one of the choices.
func offer(command *cobra.Command, flag string, choices ...string) {
	// This fails only for an unknown flag.
	_ = command.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}
