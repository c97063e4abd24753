package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/testing/netlab"
)

// certsFor returns a folder with one certificate for all the hosts, as MinIO wants it.
func certsFor(t testing.TB, hosts []*netlab.Host) (dir string, roots *x509.CertPool) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(24 * time.Hour), IsCA: true, BasicConstraintsValid: true}
	for _, host := range hosts {
		template.IPAddresses = append(template.IPAddresses, host.IP.AsSlice())
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	dir, roots = t.TempDir(), x509.NewCertPool()
	public := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})
	roots.AppendCertsFromPEM(public)
	must(t, os.WriteFile(filepath.Join(dir, "public.crt"), public, 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "private.key"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
	return dir, roots
}

// startMinIO runs a server on each host, with the parity of class compact.
func startMinIO(t testing.TB, hosts []*netlab.Host, scheme string) contender {
	const password = "only for this lab"
	certs, roots := t.TempDir(), (*x509.CertPool)(nil)
	if scheme == "https" {
		certs, roots = certsFor(t, hosts)
	}
	port := map[string]int{"http": 9000, "https": 9443}[scheme]
	var drives []string
	for _, host := range hosts {
		drives = append(drives, fmt.Sprintf("%s://%v:%d%s", scheme, host.IP, port, t.TempDir()))
	}
	var pids []int
	var clients []*s3.Client
	for _, host := range hosts {
		address := fmt.Sprintf("%v:%d", host.IP, port)
		server := host.Command(t.Context(), program(t, "minio"), append([]string{"server", "--address", address, "--certs-dir", certs}, drives...)...)
		server.Env = []string{
			"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir(), "MINIO_UPDATE=off", "MINIO_CI_CD=1", "MINIO_BROWSER=off",
			"MINIO_ROOT_USER=bench", "MINIO_ROOT_PASSWORD=" + password, fmt.Sprint("MINIO_STORAGE_CLASS_STANDARD=EC:", encoding.Faults(len(hosts))),
		}
		must(t, server.Start())
		t.Cleanup(func() { _ = server.Wait() }) // the test's end has killed it
		pids, clients = append(pids, server.Process.Pid), append(clients, s3.New(s3.Options{
			BaseEndpoint: new(scheme + "://" + address), UsePathStyle: true, Region: "us-east-1", RetryMaxAttempts: 1,
			Credentials: credentials.NewStaticCredentialsProvider("bench", password, ""),
			HTTPClient:  &http.Client{Transport: &http.Transport{DialContext: host.DialContext, TLSClientConfig: &tls.Config{RootCAs: roots}}},
		}))
	}
	for _, client := range clients {
		eventually(t, func() error {
			_, err := client.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: new(testBucket)})
			if s3Code(err) == "BucketAlreadyOwnedByYou" {
				return nil
			}
			return err
		})
	}
	return contender{name: "minio-" + scheme, pids: pids, shares: 1, write: func(c content) (read, remove func()) {
		_, err := clients[0].PutObject(t.Context(), &s3.PutObjectInput{Bucket: new(testBucket), Key: &c.seed, Body: c.reader(), ContentLength: &c.size}, streamed)
		must(t, err)
		read = func() {
			out, err := clients[1].GetObject(t.Context(), &s3.GetObjectInput{Bucket: new(testBucket), Key: &c.seed})
			must(t, err)
			defer out.Body.Close()
			must(t, c.matches(out.Body))
		}
		return read, func() {
			_, err := clients[0].DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: new(testBucket), Key: &c.seed})
			must(t, err)
		}
	}}
}
