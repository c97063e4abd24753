package bench

import (
	"context"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/klauspost/reedsolomon"
	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
	"github.com/avidp2p/avidp2p/p2p"
)

const (
	// About one seat's share of a stripe in a small group.
	shareBytes = 4 << 20
	// The largest input that BLAKE3 hashes on one core.
	hashBytes = 16 << 10
	// A tiny object's share with its header.
	smallBytes = 4 << 10
	// Keeps a fast disk from being filled by one measurement.
	maxDiskBytes = 1 << 30
)

// MachineOptions says how to measure the machine.
type MachineOptions struct {
	// Dir is on the disk to measure.
	Dir   string
	Seats int
	// Duration is how long each part is measured.
	Duration time.Duration
}

// Machine is what the parts of a node can do here, each on its own.
type Machine struct {
	Cores int    `json:"cores"`
	Parts []Part `json:"parts"`
}

// Part is the speed of one step, done over and over.
type Part struct {
	Name           string  `json:"name"`
	Detail         string  `json:"detail"`
	BytesPerSecond float64 `json:"bytes_per_second"`
	StepMillis     float64 `json:"step_ms"`
}

type meter struct {
	MachineOptions
	ctx   context.Context
	noise *noise
	parts []Part
}

// MeasureMachine times hashing, coding, a libp2p stream on loopback and synced
// Badger writes. It leaves nothing in the folder.
func MeasureMachine(ctx context.Context, o MachineOptions) (Machine, error) {
	code, err := encoding.Choose(encoding.Standard, o.Seats, 0)
	if err != nil {
		return Machine{}, err
	}
	dir, err := os.MkdirTemp(o.Dir, "avidp2p-bench-")
	if err != nil {
		return Machine{}, fmt.Errorf("cannot write to the disk to measure (%w): name a folder on it with --dir", err)
	}
	defer os.RemoveAll(dir)
	m := &meter{MachineOptions: o, ctx: ctx, noise: newNoise()}
	m.Dir = dir
	for _, part := range []func() error{m.hashing, m.coding, func() error { return m.committing(code) }, m.streaming, m.syncing} {
		if err := part(); err != nil {
			return Machine{}, err
		}
	}
	return Machine{Cores: runtime.GOMAXPROCS(0), Parts: m.parts}, nil
}

func (m *meter) data(size int) []byte {
	data := make([]byte, size)
	_, _ = (&payload{noise: m.noise, size: int64(size)}).Read(data) // only reports the end
	return data
}

// errEnough ends a measurement early, after the step that returns it.
var errEnough = errors.New("enough")

// time repeats a step that handles so many bytes. The first, which may connect or
// allocate, does not count.
func (m *meter) time(name, detail string, bytes int, step func() error) error {
	err := step()
	start, steps := time.Now(), 0
	for ; err == nil && (steps == 0 || time.Since(start) < m.Duration); steps++ {
		if err = m.ctx.Err(); err == nil {
			err = step()
		}
	}
	if err != nil && !errors.Is(err, errEnough) {
		return fmt.Errorf("cannot measure %s: %w", name, err)
	}
	each := time.Since(start).Seconds() / float64(steps)
	m.parts = append(m.parts, Part{name, detail, float64(bytes) / each, each * 1000})
	return nil
}

func (m *meter) hashing() error {
	data := m.data(shareBytes)
	return m.time("hashing", "BLAKE3 on one core", len(data), func() error {
		for rest := data; len(rest) > 0; rest = rest[hashBytes:] {
			blake3.Sum256(rest[:hashBytes])
		}
		return nil
	})
}

func (m *meter) coding() error {
	k := encoding.Quorum(m.Seats)
	coder, err := reedsolomon.New(k, m.Seats-k, reedsolomon.WithMaxGoroutines(1))
	if err != nil {
		return err
	}
	shards, err := coder.Split(m.data(shareBytes))
	if err != nil {
		return err
	}
	return m.time("coding", fmt.Sprintf("Reed-Solomon, %d to %d, on one core", k, m.Seats), shareBytes, func() error { return coder.Encode(shards) })
}

func (m *meter) committing(code encoding.Code) error {
	data := m.data(code.StripeSize())
	return m.time("committing", fmt.Sprintf("coding and hashing a standard stripe for %d seats", m.Seats), len(data), func() error {
		stripe, err := kzgfree.Commit(code, kzgfree.Data, data)
		if err == nil {
			stripe.Release()
		}
		return err
	})
}

func (m *meter) streaming() error {
	var hosts [2]*p2p.Host
	var keys [2]ed25519.PrivateKey
	var policy p2p.Policy
	for i := range keys {
		public, private, err := ed25519.GenerateKey(nil)
		if err != nil {
			return err
		}
		keys[i], policy.Members = private, append(policy.Members, sign.PublicKey(public))
	}
	for i := range hosts {
		host, err := p2p.New(p2p.Config{Identity: keys[i], Listen: []string{"/ip4/127.0.0.1/tcp/0"}}, policy)
		if err != nil {
			return err
		}
		defer host.Close()
		hosts[i] = host
	}
	if err := hosts[0].AddAddrs(hosts[1].Addrs()...); err != nil {
		return err
	}
	sink := p2p.Method[int, int]{Op: 1, Name: "sink", Access: p2p.Member, MaxRequest: 16, MaxReply: 16, MaxBody: shareBytes}
	sink.Handle(hosts[1], func(_ context.Context, _ sign.PublicKey, _ int, body *p2p.Body) (int, *pool.Buffer, error) {
		got, err := body.Read()
		if err == nil {
			got.Release()
		}
		return 0, nil, err
	})
	return m.largeAndSmall("stream", "libp2p over TCP and TLS, both ends here", func(data []byte) error {
		_, _, err := sink.Call(m.ctx, hosts[0], hosts[1].Self(), 0, data)
		return err
	})
}

func (m *meter) syncing() error {
	db, err := badger.Open(badger.DefaultOptions(m.Dir).WithLogger(nil).WithSyncWrites(true).WithValueLogFileSize(64 << 20))
	if err != nil {
		return err
	}
	var written uint64
	err = m.largeAndSmall("disk", "synced Badger writes", func(data []byte) error {
		written += uint64(len(data))
		err := db.Update(func(tx *badger.Txn) error { return tx.Set(binary.BigEndian.AppendUint64(nil, written), data) })
		if err == nil && written >= maxDiskBytes && len(data) == shareBytes {
			return errEnough
		}
		return err
	})
	return errors.Join(err, db.Close())
}

// largeAndSmall gives both the rate that bounds a large object and the delay that
// bounds a small one.
func (m *meter) largeAndSmall(name, detail string, step func([]byte) error) error {
	data := m.data(shareBytes)
	if err := m.time(name, detail+", 4 MiB a step", shareBytes, func() error { return step(data) }); err != nil {
		return err
	}
	return m.time(name+"-small", "the same, 4 KiB a step", smallBytes, func() error { return step(data[:smallBytes]) })
}
