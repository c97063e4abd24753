package encoding_test

import (
	"fmt"
	"log"

	"github.com/avidp2p/avidp2p/encoding"
)

// A payload is coded into four rows, and decoded without one of them.
func Example() {
	payload := []byte("the only copy")
	code, err := encoding.Choose(encoding.Compact, 4, 0)
	if err != nil {
		log.Fatal(err)
	}
	layout, err := code.Layout(len(payload))
	if err != nil {
		log.Fatal(err)
	}
	rows := layout.Encode(payload)
	defer rows.Release()

	decoded := make([]byte, code.Needed()*layout.LineSize())
	layout.Decode(decoded, [][]byte{nil, rows.Row(1), rows.Row(2), rows.Row(3)})
	fmt.Printf("%d of %d rows give: %s\n", code.Needed(), code.Seats(), decoded[:layout.Length()])
	// Output: 3 of 4 rows give: the only copy
}
