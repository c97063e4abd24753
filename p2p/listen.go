package p2p

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/wake"
)

func (h *Host) listen(addr ma.Multiaddr) error {
	free, err := addr, error(nil)
	if routeOf(addr) == routeTCP && !h.loopbackOnly {
		// libp2p would share the port with another process, and say nothing.
		var probe manet.Listener
		if probe, err = manet.Listen(addr); err == nil {
			free, err = probe.Multiaddr(), probe.Close()
		}
	}
	if err == nil {
		err = h.network.AddListenAddr(free)
	}
	const windowsAddrInUse = syscall.Errno(10048)
	switch {
	case errors.Is(err, syscall.EADDRINUSE), errors.Is(err, windowsAddrInUse):
		return fault.Conflict.Errorf("cannot listen on %s: port %s is already in use; stop the program that holds it, or choose another with --listen", addr, addr[1].Value())
	case err != nil && addr[0].Code() == ma.P_IP6 && manet.IsIPUnspecified(addr) && len(h.network.ListenAddresses()) > 1:
		h.log.Debug("this machine has no IPv6", "error", err)
	case err != nil:
		return fmt.Errorf("cannot listen on %s (see --listen): %w", addr, err)
	}
	return nil
}

// listenAgain keeps trying to reopen a listener that has failed.
func (h *Host) listenAgain(addr ma.Multiaddr) {
	h.log.Error("a listener failed; trying to listen there again", "address", addr)
	for wait := minBackoff; wake.Sleep(h.ctx, wait); wait = min(2*wait, maxBackoff) {
		if h.listen(addr) == nil && slices.ContainsFunc(h.network.ListenAddresses(), addr.Equal) {
			h.log.Info("listening again", "address", addr)
			return
		}
	}
}
