package datastore_test

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"log"
	"os"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/encoding"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// One seat stores its share of a stripe, serves it, and drops it when the writer unpins.
func Example() {
	dir, err := os.MkdirTemp("", "datastore")
	check(err)
	defer os.RemoveAll(dir)
	public, writer, err := ed25519.GenerateKey(nil)
	check(err)
	swarm, node := avid.SwarmID{1}, avid.PublicKey(public)

	store, err := datastore.Open(datastore.Options{Dir: dir, Swarm: swarm, Node: node, Seats: 4})
	check(err)
	defer store.Close()
	at := datastore.Place{Group: 0, Seat: 2}
	check(store.Occupy(at).Wait())

	// The store takes only what has been verified: lines of a share, and signed records.
	code, err := encoding.Choose(encoding.Standard, 4, 0)
	check(err)
	stripe, err := kzgfree.Commit(code, kzgfree.Data, []byte("the only copy"))
	check(err)
	header, share := stripe.Header(), bytes.Join(stripe.Share(at.Seat), nil)
	lines, err := header.VerifyShare(at.Seat, share)
	check(err)
	grant, err := datastore.SignRecord(writer, swarm, datastore.Grant{Node: node, Nonce: [16]byte{1}})
	check(err)
	check(store.Save(datastore.Update{Place: at, Header: header, Grant: grant, Quota: datastore.NoQuota, Lines: lines, Ack: true}).Wait())

	_, served, err := store.Answer(at, header.CID(), avid.Ask{Seat: at.Seat, Part: avid.SharePart})
	check(err)
	fmt.Println("stripes:", store.Totals().Stripes, "served:", bytes.Equal(served.B, share))

	tombstone, err := datastore.SignRecord(writer, swarm, datastore.Tombstone{Grant: grant.Body()})
	check(err)
	check(store.Unpin(tombstone, datastore.NoQuota).Wait())
	instance, err := store.Instance(at.Group, avid.Instance{CID: header.CID(), Pin: datastore.PinOf(grant)})
	check(err)
	fmt.Println("stripes:", store.Totals().Stripes, "unpinned:", instance.Unpinned)
	// Output:
	// stripes: 1 served: true
	// stripes: 0 unpinned: true
}
