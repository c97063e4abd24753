package main

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/avidp2p/avidp2p/internal/testing/testcert"
)

// certificate NAME HOST...: writes a self-signed pair to NAME.crt and NAME.key.
func certificate(ts *testscript.TestScript, _ bool, args []string) {
	pair := testcert.New(args[1:]...)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]+".crt"), pair.Cert, 0o600))
	ts.Check(os.WriteFile(ts.MkAbs(args[0]+".key"), pair.Key, 0o600))
}

// visit URL [CERTIFICATE]: prints the status and the body that a stranger gets,
// who trusts only that certificate.
func visit(ts *testscript.TestScript, _ bool, args []string) {
	var trust *tls.Config
	if len(args) > 1 {
		trust = testcert.Pair{Cert: []byte(ts.ReadFile(args[1]))}.Client()
	}
	stranger := http.Client{Transport: &http.Transport{TLSClientConfig: trust, DisableKeepAlives: true}, Timeout: patience}
	response, err := stranger.Get(args[0])
	ts.Check(err)
	defer response.Body.Close()
	fmt.Fprintln(ts.Stdout(), response.StatusCode)
	_, err = io.Copy(ts.Stdout(), response.Body)
	ts.Check(err)
}
