package kv_test

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/kv/badgerkv"
	"github.com/avidp2p/avidp2p/internal/testing/memkv"
)

// subject is an open engine, with a way to make another on the same disk.
type subject struct {
	kv.Engine
	t       *testing.T
	another func() kv.Engine
}

// eachEngine holds the simulator's disk to what Badger does.
func eachEngine(t *testing.T, test func(*testing.T, subject)) {
	options := badgerkv.Options{Dir: t.TempDir(), Inline: 1 << 10, WriteValues: 4, Log: slog.New(slog.DiscardHandler)}
	for name, another := range map[string]func() kv.Engine{
		"badger": func() kv.Engine { return badgerkv.New(options) },
		"memory": memkv.New(0).Engine,
	} {
		t.Run(name, func(t *testing.T) {
			s := subject{another(), t, another}
			s.equal("a new database is used", s.open().Used, false)
			defer func() { s.must(s.Close()) }()
			test(t, s)
		})
	}
}

func (s subject) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s subject) equal(what string, have, want any) {
	s.t.Helper()
	if fmt.Sprint(have) != fmt.Sprint(want) {
		s.t.Fatalf("%s: have %.200v, want %.200v", what, have, want)
	}
}

func (s subject) open() kv.Opened {
	opened, err := s.Open(func([]byte) error { return nil })
	s.must(err)
	return opened
}

func (s subject) set(key, value string) {
	s.must(s.Update(func(b kv.Batch) error { return b.Set([]byte(key), []byte(value)) }))
}

func (s subject) scan(r kv.Reader, prefix, start string) (pairs []string) {
	s.must(r.Scan([]byte(prefix), []byte(start), func(item kv.Item) bool {
		return item.Value(func(value []byte) error {
			pairs = append(pairs, string(item.KeyCopy(nil))+"="+string(value))
			return nil
		}) == nil
	}))
	return pairs
}

func (s subject) all() (pairs []string) {
	s.must(s.View(func(r kv.Reader) error { pairs = s.scan(r, "", ""); return nil }))
	return pairs
}

func (s subject) agrees(r kv.Reader, model map[string]string, key string) {
	want, there := model[key]
	item, err := r.Get([]byte(key))
	s.must(err)
	s.equal("has "+key, item != nil, there)
	s.must(r.Lend([]byte(key), func(value []byte) error { s.equal("lent "+key, string(value), want); return nil }))
	var pairs []string
	for _, k := range slices.Sorted(maps.Keys(model)) {
		if k[0] == key[0] && k >= key {
			pairs = append(pairs, k+"="+model[k])
		}
	}
	s.equal("scan from "+key, s.scan(r, key[:1], key), pairs)
}

func TestAnEngineIsAnOrderedMapWithAtomicCommits(t *testing.T) {
	eachEngine(t, func(t *testing.T, s subject) {
		random, model, refused := rand.New(rand.NewPCG(1, 2)), map[string]string{}, errors.New("refused")
		anyKey := func() string { return fmt.Sprintf("%c%d", 'a'+random.IntN(3), random.IntN(12)) }
		for round := 1; round <= 60; round++ {
			next, outcome := maps.Clone(model), []error{refused, nil, nil, nil}[round%4]
			err := s.Update(func(b kv.Batch) error {
				for range 5 {
					if key := anyKey(); random.IntN(3) == 0 {
						delete(next, key)
						s.must(b.Delete([]byte(key)))
					} else {
						next[key] = strings.Repeat(fmt.Sprint(round), []int{0, 1, 2000}[random.IntN(3)])
						s.must(b.Set([]byte(key), []byte(next[key])))
					}
					s.agrees(b, next, anyKey())
				}
				s.must(s.View(func(r kv.Reader) error { s.agrees(r, model, anyKey()); return nil }))
				return outcome
			})
			if s.equal("the commit's error", err, outcome); err == nil {
				model = next
			}
			switch round {
			case 20:
				s.must(s.Close())
				s.equal("used", s.open().Used, true)
			case 40:
				_, err := s.Reclaim(t.Context(), true)
				s.must(errors.Join(err, s.Recount(), s.Check()))
			}
			s.must(s.View(func(r kv.Reader) error { s.agrees(r, model, anyKey()); return nil }))
		}
	})
}

func TestSnapshotsAndScansStandStill(t *testing.T) {
	eachEngine(t, func(_ *testing.T, s subject) {
		s.set("a1", "old")
		s.must(s.View(func(r kv.Reader) error {
			done := make(chan error)
			go func() { done <- s.Update(func(b kv.Batch) error { return b.Set([]byte("a1"), []byte("new")) }) }()
			s.must(<-done)
			s.equal("the snapshot", s.scan(r, "a", "a"), []string{"a1=old"})
			return nil
		}))
		s.must(s.Update(func(b kv.Batch) error {
			return b.Scan([]byte("a"), []byte("a"), func(item kv.Item) bool {
				return b.Set(append(item.KeyCopy(nil), '+'), nil) == nil && len(item.Key()) < 5
			})
		}))
		s.equal("after adding during a scan", s.all(), []string{"a1=new", "a1+="})
	})
}

func TestABatchSaysWhenItIsFull(t *testing.T) {
	eachEngine(t, func(_ *testing.T, s subject) {
		count := 0
		s.must(s.Update(func(b kv.Batch) error {
			for ; !b.Full(); count++ {
				s.must(b.Set(fmt.Append(nil, count), bytes.Repeat([]byte{1}, 500)))
			}
			return nil
		}))
		s.equal("all of many are there", []bool{count > 100, len(s.all()) == count}, []bool{true, true})
		space, err := s.Ready()
		s.must(err)
		s.equal("free space above a floor", space.Floor > 0 && s.Space().Free > space.Floor, true)
	})
}

func TestOnlyItsOwnerOpensADatabase(t *testing.T) {
	eachEngine(t, func(_ *testing.T, s subject) {
		s.must(s.SetLabel([]byte("mine")))
		other := s.another()
		_, err := other.Open(func([]byte) error { return nil })
		s.equal("refused as in use", strings.Contains(fmt.Sprint(err), "another process"), true)
		s.must(errors.Join(other.Close(), s.Close(), s.Close()))
		s.equal("a closed engine reads", s.View(func(kv.Reader) error { return nil }) == nil, false)
		_, err = s.Open(func(label []byte) error { return errors.New(string(label)) })
		s.equal("the error of admit", err, "mine")
	})
}

func TestSettingAsideKeepsTheNoteAndStartsAnew(t *testing.T) {
	eachEngine(t, func(_ *testing.T, s subject) {
		s.set("a", "1")
		s.must(errors.Join(s.Probe([]byte("a longer note")), s.Probe([]byte("note"))))
		path, err := s.SetAside("why")
		s.must(err)
		s.equal("used, and keys", []any{s.open().Used, len(s.all())}, []any{false, 0})
		folders, err := s.SetAsideFolders()
		s.must(err)
		f := folders[0]
		s.equal("the folder", []any{len(folders), f.Path, f.Reason, string(f.Note), f.Bytes > 0, f.Time.IsZero()}, []any{1, path, "why", "note", true, false})
	})
}
