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

// percentFlag takes a percentage, and holds it as a fraction.
type percentFlag struct{ part *float64 }

func (f percentFlag) Type() string   { return "percent" }
func (f percentFlag) String() string { return percent(*f.part) }

func (f percentFlag) Set(text string) (err error) {
	*f.part, err = units.ParsePercent(text)
	return err
}

// spanFlag takes a length of time, such as 3d.
type spanFlag struct{ span *time.Duration }

func (f spanFlag) Type() string   { return "duration" }
func (f spanFlag) String() string { return spanOf(*f.span) }

func (f spanFlag) Set(text string) (err error) {
	*f.span, err = units.ParseDuration(text)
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
