package kzgfree_test

import (
	"bytes"
	"errors"
	"fmt"
	"log"

	"github.com/avidp2p/avidp2p/encoding"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A writer commits to a payload, and a seat checks its share against the header.
func Example() {
	code, err := encoding.Choose(encoding.Standard, 4, 0)
	if err != nil {
		log.Fatal(err)
	}
	stripe, err := kzgfree.Commit(code, kzgfree.Data, []byte("the only copy"))
	if err != nil {
		log.Fatal(err)
	}
	defer stripe.Release()

	const seat = 2
	share := bytes.Join(stripe.Share(seat), nil)
	_, err = stripe.Header().VerifyShare(seat, share)
	fmt.Println("accepted as sent:", err == nil)

	share[0] ^= 1
	_, err = stripe.Header().VerifyShare(seat, share)
	fmt.Println("refused with one bit changed:", errors.Is(err, kzgfree.ErrMismatch))
	// Output:
	// accepted as sent: true
	// refused with one bit changed: true
}
