package status

import (
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/api"
)

func TestGenerationsSayWhoIsToConvert(t *testing.T) {
	use := Use{generations: map[int]holding{
		1: {known: true},
		2: {known: true, writers: []api.Writer{
			{Key: "k1", Name: "attic", State: api.WriterListed, Used: 400}, {Key: "k2", State: api.WriterOpen, Used: 300},
			{Key: "k3", State: api.WriterRemoved, Used: 200}, {Key: "k4", State: api.WriterPurged, Used: 100},
		}},
		3: {writers: []api.Writer{{Key: "k1", Name: "attic", State: api.WriterListed, Used: 5}}},
	}}
	h := api.Health{State: api.Healthy, Text: "ok", MoreSeats: 13, Generations: []api.Generation{
		{Number: 1, Seats: 4, Next: []string{"waits"}}, {Number: 2, Seats: 7, Next: []string{"has stripes"}}, {Number: 3, Seats: 10, Active: true},
	}}
	use.FillHealth(&h)
	if want := "ok; generation 1 (4 seats) holds nothing; generation 2 (7 seats) holds 1000 B for attic, writer k2 and 2 other writers; " +
		"generation 3 (10 seats) holds an unknown amount; see `avidp2p swarm ls` for who should run `avidp2p pin convert --all`; " +
		"has the nodes for 13 seats, of which 4 may fail"; h.Text != want {
		t.Errorf("got  %s\nwant %s", h.Text, want)
	}
	for i, want := range [][]string{{"waits"}, {
		"attic has 400 B there: run `avidp2p pin convert --all` on attic.",
		"writer k2 has 300 B there: run `avidp2p pin convert --all` on a machine that has its keys.",
		"writer k3 has 200 B there, and may not write. Let it convert with `avidp2p swarm writer add k3`, or delete its data with `avidp2p swarm writer purge`.",
		"writer k4 has 100 B there, which is purged, and goes once no retention holds it.",
		"Buckets convert while their S3 gateway runs. What is retained or locked stays until its date.",
	}, nil} {
		if got := h.Generations[i].Next; !slices.Equal(got, want) {
			t.Errorf("generation %d:\ngot  %q\nwant %q", i+1, got, want)
		}
	}
}
