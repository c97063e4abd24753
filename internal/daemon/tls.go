package daemon

import (
	"net"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tlspair"
)

// loadTLS leaves d.tls nil if the settings ask for none.
func (d *Daemon) loadTLS(home config.Home, settings config.Settings) (err error) {
	switch {
	case settings.TLSCert == "" && settings.TLSKey == "":
		return nil
	case settings.TLSCert == "" || settings.TLSKey == "":
		return fault.Malformed.Errorf("%s sets only one of tls_cert and tls_key: set both, or neither", home.SettingsFile())
	}
	d.tls, err = tlspair.Load(tlspair.Options{
		CertFile: settings.TLSCert, KeyFile: settings.TLSKey, Read: home.ReadFile, Publish: home.SetAPICertificate, Log: d.log,
	})
	return err
}

// warnIfExposed is for the API that is called api or s3 in flags and settings.
func (d *Daemon) warnIfExposed(socket net.Listener, name string) {
	if address := socket.Addr().(*net.TCPAddr); d.tls == nil && !address.IP.IsLoopback() {
		d.log.Warn("serving plain HTTP beyond loopback, so anyone on the network's path can read data and credentials: "+
			"set tls_cert and tls_key in config.toml, unless a proxy or a VPN protects it", name+"_listen", address.String())
	}
}
