package client_test

import (
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/client"
)

func Example() {
	ctx := context.Background()
	c, err := client.New(os.Getenv("AVIDP2P_API"), os.Getenv("AVIDP2P_TOKEN"))
	if err != nil {
		log.Fatal(err)
	}
	pin, err := c.Put(ctx, strings.NewReader("hello, swarm\n"), client.PutOptions{Name: "greeting", Encrypt: true})
	if err != nil {
		log.Fatal(err)
	}
	body, err := c.Get(ctx, pin.CID)
	if err != nil {
		log.Fatal(err)
	}
	_, err = io.Copy(os.Stdout, body)
	body.Close()
	if err != nil {
		log.Fatal(err)
	}
	// Output: hello, swarm
}

func ExampleClient_PutDir() {
	ctx := context.Background()
	c, err := client.New(os.Getenv("AVIDP2P_API"), os.Getenv("AVIDP2P_TOKEN"))
	if err != nil {
		log.Fatal(err)
	}
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	source, restored := filepath.Join(dir, "source"), filepath.Join(dir, "restored")
	for _, text := range []string{"draft", "final"} {
		if err := errors.Join(os.MkdirAll(source, 0o755), os.WriteFile(filepath.Join(source, "thesis.txt"), []byte(text), 0o644)); err != nil {
			log.Fatal(err)
		}
		if _, err := c.PutDir(ctx, source, client.PathOptions{PutOptions: client.PutOptions{Name: "Papers", Encrypt: true}}); err != nil {
			log.Fatal(err)
		}
	}

	pruned, err := c.Prune(ctx, "Papers", client.PruneOptions{KeepLast: 1})
	if err != nil {
		log.Fatal(err)
	}
	if err := c.GetDir(ctx, "Papers", restored, client.GetOptions{}); err != nil {
		log.Fatal(err)
	}
	text, err := os.ReadFile(filepath.Join(restored, "thesis.txt"))
	fmt.Println(len(pruned.Removed), string(text), errors.Join(err, os.RemoveAll(dir)))
	// Output: 1 final <nil>
}

// Listing a zip archive fetches only its end, however large it is.
func ExampleClient_Open() {
	ctx := context.Background()
	c, err := client.New(os.Getenv("AVIDP2P_API"), os.Getenv("AVIDP2P_TOKEN"))
	if err != nil {
		log.Fatal(err)
	}
	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	if _, err := w.Create("notes.txt"); err != nil || w.Close() != nil {
		log.Fatal("cannot make the archive")
	}
	pin, err := c.Put(ctx, &packed, client.PutOptions{Name: "notes.zip"})
	if err != nil {
		log.Fatal(err)
	}

	file, err := c.Open(ctx, pin.CID)
	if err != nil {
		log.Fatal(err)
	}
	archive, err := zip.NewReader(file, file.Size())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(archive.File[0].Name)
	// Output: notes.txt
}

func ExampleError() {
	ctx := context.Background()
	c, err := client.New(os.Getenv("AVIDP2P_API"), os.Getenv("AVIDP2P_TOKEN"))
	if err != nil {
		log.Fatal(err)
	}
	pin, err := c.Put(ctx, strings.NewReader("ledger"), client.PutOptions{RetainUntil: time.Now().Add(time.Minute)})
	if err != nil {
		log.Fatal(err)
	}

	err = c.Unpin(ctx, pin.CID)
	fmt.Println(errors.Is(err, client.ErrRefused))
	if refusal, ok := errors.AsType[*client.Error](err); ok {
		fmt.Println(refusal.Status, refusal.Kind)
	}
	// Output:
	// true
	// 409 retained
}
