package swarmsim

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// history is what happened in a run, with the nodes' logs. Its lock is taken last.
type history struct {
	began time.Time
	level slog.Level

	mu    sync.Mutex
	lines []string
}

func (h *history) note(who, format string, args ...any) {
	line := fmt.Sprintf("%11.3f %-9s %s", time.Since(h.began).Seconds(), who, fmt.Sprintf(format, args...))
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lines = append(h.lines, line)
}

func (h *history) length() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.lines)
}

func (h *history) String() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return strings.Join(h.lines, "\n")
}

// logger puts a process's log in the history, for as long as the process lives.
type logger struct {
	history *history
	name    string
	life    context.Context
	attrs   []slog.Attr
}

func (l logger) Enabled(_ context.Context, level slog.Level) bool {
	return level >= l.history.level && l.life.Err() == nil
}

func (l logger) Handle(_ context.Context, r slog.Record) error {
	text := r.Level.String() + " " + r.Message
	r = r.Clone()
	r.AddAttrs(l.attrs...)
	for attr := range r.Attrs {
		text += " " + attr.String()
	}
	l.history.note(l.name, "%s", text)
	return nil
}

func (l logger) WithAttrs(attrs []slog.Attr) slog.Handler {
	l.attrs = slices.Concat(l.attrs, attrs)
	return l
}

func (l logger) WithGroup(string) slog.Handler { return l }

// short returns enough of a CID or a pin's id to find it in a history.
func short(id fmt.Stringer) string {
	text := id.String()
	return "~" + text[len(text)-7:]
}

// Tally counts what runs have reached. The zero value is ready for use.
type Tally struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *Tally) add(what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	t.counts[what]++
}

// Counts returns how often each thing happened.
func (t *Tally) Counts() map[string]int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.counts)
}
