package daemon

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"
	"syscall"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// What Windows reports in place of syscall.EADDRINUSE.
const windowsAddrInUse = syscall.Errno(10048)

// listen binds the API that is called api or s3 in flags and settings.
func (d *Daemon) listen(home config.Home, address, name string) (net.Listener, error) {
	socket, err := net.Listen("tcp", address)
	if err == nil {
		d.closers = append(d.closers, func() error {
			socket.Close() // its server has done so, if the start got that far
			return nil
		})
		d.warnIfExposed(socket, name)
		return socket, nil
	}
	remedy := fmt.Sprintf("choose another with --%s-listen or %[1]s_listen in config.toml", name)
	if !errors.Is(err, syscall.EADDRINUSE) && !errors.Is(err, windowsAddrInUse) {
		return nil, fmt.Errorf("cannot use the address %s (%w): %s", address, err, remedy)
	}
	if running, err := home.APIURL(); err == nil {
		return nil, fault.Conflict.Errorf("another avidp2p daemon is already running on the home %s, at %s: stop it, or give this one its own --home", home, running)
	}
	return nil, PortInUseError{address, remedy}
}

// PortInUseError says that another program has an API's port.
type PortInUseError struct{ Address, Remedy string }

func (e PortInUseError) Error() string {
	return fmt.Sprintf("the port of %s is in use, perhaps by another node: stop that, or %s", e.Address, e.Remedy)
}

// localURL returns how a program on this machine reaches a socket.
func (d *Daemon) localURL(socket net.Listener) string {
	address := *socket.Addr().(*net.TCPAddr)
	if address.IP.IsUnspecified() {
		address.IP = net.IPv4(127, 0, 0, 1)
	}
	scheme := "http://"
	if d.tls != nil {
		scheme = "https://"
	}
	return scheme + strings.ReplaceAll(address.String(), "%", "%25")
}

// ownNames returns the host names that are known to mean the API that listens at address.
func (d *Daemon) ownNames(settings config.Settings, address string) []string {
	names := append([]string{}, settings.APIHosts...)
	if host, _, err := net.SplitHostPort(address); err == nil && host != "" {
		names = append(names, host)
	}
	if public, err := url.Parse(settings.APIURL); err == nil && public.Host != "" {
		names = append(names, public.Hostname())
	}
	if d.tls != nil {
		names = append(names, d.tls.Names()...)
	}
	if host, err := os.Hostname(); err == nil {
		names = append(names, host)
	}
	return names
}
