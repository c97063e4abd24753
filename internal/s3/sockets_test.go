package s3

import (
	"net"
	"net/http"
	"os"
	"syscall"
	"testing"
)

// outOfFiles fails to accept at first.
type outOfFiles struct {
	net.Listener
	failed bool
}

func (l *outOfFiles) Accept() (net.Conn, error) {
	if !l.failed {
		l.failed = true
		return nil, &net.OpError{Op: "accept", Err: os.NewSyscallError("accept", syscall.EMFILE)}
	}
	return l.Listener.Accept()
}

func TestServerOutlastsAShortageOfFiles(t *testing.T) {
	g := start(t)
	response, err := http.Get("http://" + g.serve(&outOfFiles{Listener: must(net.Listen("tcp", "127.0.0.1:0"))}))
	check(t, err)
	response.Body.Close()
	same(t, response.StatusCode, http.StatusForbidden)
}
