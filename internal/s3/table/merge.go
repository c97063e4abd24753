package table

import (
	"bytes"
	"iter"
)

// Row is a key with its values, in the order of the tables that have one.
type Row struct {
	Key    []byte
	Values [][]byte
}

// Merge yields the keys of all tables in order, from start on. A row is valid until the
// next. An error is the last that it yields.
func Merge(tables []*Table, start string) iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		cursors := make([]cursor, len(tables))
		defer func() {
			for i := range cursors {
				cursors[i].release()
			}
		}()
		var err error
		for i := 0; i < len(tables) && err == nil; i++ {
			cursors[i].table = tables[i]
			err = cursors[i].seek(start)
		}
		var least []*cursor
		var row Row
		for err == nil {
			if least = appendLeast(least[:0], cursors); len(least) == 0 {
				return
			}
			row.Key, row.Values = least[0].key, row.Values[:0]
			for _, c := range least {
				row.Values = append(row.Values, c.value)
			}
			if !yield(row, nil) {
				return
			}
			for i := 0; i < len(least) && err == nil; i++ {
				err = least[i].next()
			}
		}
		yield(Row{}, err)
	}
}

// appendLeast fills an empty slice with the cursors that stand at the lowest key.
func appendLeast(least []*cursor, cursors []cursor) []*cursor {
	for i := range cursors {
		c := &cursors[i]
		switch {
		case c.key == nil:
		case len(least) == 0 || bytes.Compare(c.key, least[0].key) < 0:
			least = append(least[:0], c)
		case bytes.Equal(c.key, least[0].key):
			least = append(least, c)
		}
	}
	return least
}
