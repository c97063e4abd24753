package e2e

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/testing/netlab"
	"github.com/avidp2p/avidp2p/internal/testing/testcert"
)

const siteName = "s3.example.test"

// site is an S3 endpoint as its users set it up: under a host name, on the usual port.
// All of it is in a network namespace that leads nowhere, and its clients resolve names
// from a file of the test's alone.
type site struct {
	*endpoint
	host *netlab.Host
	// dir has ca.pem, hosts and nsswitch.conf, and anyone may read it.
	dir string
}

// startSites returns two gateways of one swarm, for clients that use those buckets.
func startSites(t *testing.T, buckets ...string) (plain, secure site) {
	host := netlab.New(t).Host()
	c := newCluster(t, 4)
	c.each(func(n *node) { n.command, n.dial = host.Command, host.DialContext })
	c.start()
	c.each((*node).reachInside)
	c.awaitReady()

	dir, pair := openTempDir(t), testcert.New(siteName, "*."+siteName)
	hosts := "127.0.0.1 localhost " + siteName + "\n"
	for _, bucket := range buckets {
		hosts += "127.0.0.1 " + bucket + "." + siteName + "\n"
	}
	for name, text := range map[string]string{"ca.pem": string(pair.Cert), "hosts": hosts, "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n"} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	serve := func(scheme, port string) site {
		n := newNode(t, filepath.Join(t.TempDir(), scheme))
		n.command = host.Command
		n.start(slices.Concat([]string{"--join", c[0].run("swarm", "invite", "--role", "writer"), "--name", scheme}, onLoopback)...)
		n.stop()
		must(t, os.WriteFile(filepath.Join(n.home.Dir(), "tls.pem"), slices.Concat(pair.Key, pair.Cert), 0o600))
		n.configure(func(s *config.Settings) {
			s.S3Listen, s.S3Domains = "127.0.0.1:"+port, []string{siteName}
			if scheme == "https" {
				s.TLSCert, s.TLSKey = "tls.pem", "tls.pem"
			}
		})
		n.start()
		s := site{&endpoint{node: n, url: scheme + "://" + siteName}, host, dir}
		s = s.withKeys(t, pair.Client(), n.run("s3", "credentials"))
		eventually(t, func() error {
			_, err := s.ListBuckets(t.Context(), nil)
			return err
		})
		return s
	}
	return serve("http", "80"), serve("https", "443")
}

// openTempDir is a folder that another user can reach.
func openTempDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "avidp2p-site-")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	must(t, os.Chmod(dir, 0o755))
	return dir
}

// withKeys returns the site as the holder of some printed keys uses it.
func (s site) withKeys(t *testing.T, trust *tls.Config, printed string) site {
	s.endpoint = &endpoint{node: s.node, url: s.url}
	_, err := fmt.Sscanf(printed, "AWS_ACCESS_KEY_ID=%s\nAWS_SECRET_ACCESS_KEY=%s", &s.keys.Access, &s.keys.Secret)
	must(t, err)
	transport := &http.Transport{TLSClientConfig: trust, DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
		return s.host.DialContext(ctx, network, "127.0.0.1"+address[strings.LastIndex(address, ":"):])
	}}
	t.Cleanup(transport.CloseIdleConnections)
	s.Client = s3.New(s3.Options{
		BaseEndpoint: &s.url, Region: "us-east-1", HTTPClient: &http.Client{Transport: transport},
		Credentials: credentials.NewStaticCredentialsProvider(s.keys.Access, s.keys.Secret, ""),
		// The defaults of a client that loads its configuration.
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,
	})
	return s
}

// newKey takes the arguments of `s3 key create`.
func (s site) newKey(t *testing.T, args ...string) site {
	return s.withKeys(t, s.transport().TLSClientConfig, s.node.run(append([]string{"s3", "key", "create"}, args...)...))
}

func (s site) transport() *http.Transport {
	return s.Options().HTTPClient.(*http.Client).Transport.(*http.Transport)
}

// command runs a program where the site's names resolve. The mounts are its own.
func (s site) command(ctx context.Context, name string, args ...string) *exec.Cmd {
	const script = `mount --bind "$0/hosts" /etc/hosts && mount --bind "$0/nsswitch.conf" /etc/nsswitch.conf && exec "$@"`
	command := s.host.Command(ctx, "unshare", append([]string{"--mount", "sh", "-c", script, s.dir, name}, args...)...)
	command.SysProcAttr = endWithParent()
	return command
}

// tool returns a client that has the site's keys and trusts its certificate.
func (s site) tool(t *testing.T, name, versionArg string, env ...string) s3Tool {
	t.Helper()
	for _, variable := range []string{"SSL_CERT_FILE", "AWS_CA_BUNDLE", "CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"} {
		env = append(env, variable+"="+filepath.Join(s.dir, "ca.pem"))
	}
	tool := s.endpoint.tool(t, name, versionArg, env...)
	tool.command = s.command
	return tool
}

// fetch returns the status and the body of a GET that adds no signature.
func (s site) fetch(t *testing.T, url string) string {
	t.Helper()
	response, err := (&http.Client{Transport: s.transport()}).Get(url)
	must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(t, err)
	return fmt.Sprint(response.StatusCode, " ", string(body))
}
