package p2p

import "testing"

func TestTwoDaemonsWithOneIdentityAreNoticed(t *testing.T) {
	t.Parallel()
	cfg, witnessLog := logged(config(0))
	witness := start(t, cfg, members(0, 1))
	cfg, firstLog := logged(config(1, witness))
	first := start(t, cfg, neighbors(0, 1))
	awaitConnected(t, witness, first)
	cfg, secondLog := logged(config(1, witness))
	second := start(t, cfg, neighbors(0, 1))

	witnessLog.await(t, "two daemons run with one identity")
	firstLog.await(t, "another daemon runs with this node's identity")
	secondLog.await(t, "another daemon runs with this node's identity")
	for _, h := range []*Host{witness, first, second} {
		if got := h.Duplicates(); len(got) != 1 || got[0].Node != key(1) || got[0].Witness != key(0) || len(got[0].Addrs) != 2 {
			t.Errorf("got %+v", got)
		}
	}
	must(t, ping(t, witness, key(1)))
	if second.Traffic()["echo"].Received > 0 {
		t.Error("the call went to the newcomer")
	}

	must(t, first.Close())
	eventually(t, "the report to end", func() bool { return len(witness.Duplicates()) == 0 })
	must(t, ping(t, witness, key(1)))
}
