package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// output is standard output, with the command's --json flag. What is written to
// it stays text, whoever chose it.
type output struct {
	json  bool
	table *tabwriter.Writer
	err   error
}

func newOutput(command *cobra.Command) *output {
	out := &output{table: tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)}
	command.Flags().BoolVar(&out.json, "json", false, "print the result as JSON")
	return out
}

// row adds a line whose cells line up with those of the rows around it.
func (o *output) row(cells ...string) {
	for i := range cells {
		cells[i] = fault.Printable(cells[i])
	}
	_, err := io.WriteString(o.table, strings.TrimRight(strings.Join(cells, "\t"), "\t")+"\n")
	o.err = errors.Join(o.err, err)
}

func (o *output) line(format string, args ...any) { o.row(fmt.Sprintf(format, args...)) }

// report prints a result. show may return an error for a result that is bad
// news, which then sets the exit code with --json too.
func report[T any](o *output, result T, show func(*output, T) error) error {
	if o.json {
		o.table.Init(io.Discard, 0, 0, 0, ' ', 0)
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetIndent("", "  ")
		encoder.SetEscapeHTML(false)
		o.err = encoder.Encode(result)
	}
	verdict := show(o, result)
	return errors.Join(verdict, o.err, o.table.Flush())
}

// warn writes to standard error. Later lines are indented, so that none can pass
// for a message of its own.
func warn(format string, args ...any) {
	lines := strings.Split(withoutInvites(fmt.Sprintf(format, args...)), "\n")
	for i := range lines {
		lines[i] = fault.Printable(lines[i])
	}
	fmt.Fprintln(os.Stderr, "avidp2p:", strings.Join(lines, "\n  "))
}

func count[N int | int64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

func when(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.Local().Format("2006-01-02 15:04")
}

// margin words how many more seats can be lost.
func margin(seats int) string {
	switch {
	case seats < 0:
		return "unavailable: " + count(-seats, "seat") + " short"
	case seats == 0:
		return "cannot lose another seat"
	}
	return "can lose " + count(seats, "more seat")
}
