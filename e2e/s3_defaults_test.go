package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

// TestS3ClientsWithTheirDefaults tells each client only the endpoint, the keys and
// the certificate. Each has a bucket of its name.
func TestS3ClientsWithTheirDefaults(t *testing.T) {
	thorough(t)
	t.Parallel()
	plain, secure := startSites(t, "boto", "golang", "javascript", "s3cmd", "minio-client", "s3fs", "pgbackrest", "restic", "rclone", "appended")
	source := sampleFolder(t, 17*mib) // more than one part for every client
	for name, test := range map[string]func(*testing.T, site, string){
		"boto3": boto3Defaults, "Go": goDefaults, "JavaScript": javaScriptDefaults, "mc": mcDefaults,
	} {
		// These frame and sign a body in one way with TLS, and in another without.
		t.Run(name, func(t *testing.T) { test(t, plain, source) })
		t.Run(name+" over TLS", func(t *testing.T) { test(t, secure, source) })
	}
	for name, test := range map[string]func(*testing.T, site, string){
		"s3cmd": s3cmdDefaults, "s3fs": s3fsDefaults, "pgBackRest": pgBackRestDefaults,
		"restic with versions": resticWithVersions, "rclone with versions": rcloneWithVersions, "append key": rcloneWithAnAppendKey,
	} {
		t.Run(name, func(t *testing.T) { test(t, secure, source) })
	}
}

func says(t *testing.T, output string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(output, word) {
			t.Errorf("%q is not in:\n%.2000s", word, output)
		}
	}
}

func (s site) makeBucket(t *testing.T, name string) *string {
	t.Helper()
	_, err := s.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: &name})
	must(t, err)
	return &name
}

func boto3Defaults(t *testing.T, s site, source string) {
	s.tool(t, "python3", "-cimport boto3").run("testdata/clients/boto.py", s.url, "boto", filepath.Join(source, "large"))
}

func javaScriptDefaults(t *testing.T, s site, source string) {
	node := s.tool(t, "node", `--eval=require.resolve("@aws-sdk/client-s3")`, "NODE_PATH="+os.Getenv("NODE_PATH"))
	node.run("testdata/clients/sdk.cjs", s.url, "javascript", filepath.Join(source, "large"))
}

func goDefaults(t *testing.T, s site, _ string) {
	bucket, key, want := s.makeBucket(t, "golang"), new("a b/c"), content{"go", mib}
	begun, err := s.CreateMultipartUpload(t.Context(), &s3.CreateMultipartUploadInput{Bucket: bucket, Key: key})
	must(t, err)
	part, err := s.UploadPart(t.Context(), &s3.UploadPartInput{Bucket: bucket, Key: key, UploadId: begun.UploadId, PartNumber: new(int32(1)), Body: bytes.NewReader(want.bytes())})
	must(t, err)
	done, err := s.CompleteMultipartUpload(t.Context(), &s3.CompleteMultipartUploadInput{
		Bucket: bucket, Key: key, UploadId: begun.UploadId,
		MultipartUpload: &types.CompletedMultipartUpload{Parts: []types.CompletedPart{{PartNumber: new(int32(1)), ETag: part.ETag}}},
	})
	must(t, err)
	says(t, *done.Location, strings.Replace(s.url, "//", "//golang.", 1)+"/a%20b/c")
	got, err := s.GetObject(t.Context(), &s3.GetObjectInput{Bucket: bucket, Key: key})
	must(t, err)
	must(t, errors.Join(want.matches(got.Body), got.Body.Close()))

	_, err = s.PutObject(t.Context(), &s3.PutObjectInput{Bucket: bucket, Key: key, Body: strings.NewReader("text")})
	must(t, err)
	link, err := s3.NewPresignClient(s.Client).PresignGetObject(t.Context(), &s3.GetObjectInput{Bucket: bucket, Key: key})
	must(t, err)
	says(t, s.fetch(t, link.URL), "200 text")
}

func mcDefaults(t *testing.T, s site, source string) {
	mc, restored := s.tool(t, "mc", "--version", "MC_UPDATE=off"), t.TempDir()
	const remote = "swarm/minio-client"
	mc.run("alias", "set", "swarm", s.url, s.keys.Access, s.keys.Secret)
	mc.run("mb", remote)
	mc.run("mirror", source, remote)
	mc.run("mirror", remote, restored)
	sameFiles(t, restored, source)
	mc.run("cp", "--checksum", "CRC32C", filepath.Join(source, "deep/er/&<>"), remote+"/with-trailer")
	mc.run("tag", "set", remote, "kind=test")
	says(t, mc.run("stat", remote), "Anonymous: Disabled", "kind:test")

	mc.run("anonymous", "set", "download", remote+"/small")
	says(t, mc.run("stat", remote), "Anonymous: Enabled")
	says(t, s.fetch(t, s.url+"/minio-client/small/1"), "200 "+string(content{"small/1", 200}.bytes()))
	says(t, s.fetch(t, s.url+"/minio-client/empty"), "403 ")
	says(t, mc.fails("anonymous", "set", "public", remote), "would not enforce")
	mc.run("anonymous", "set", "none", remote+"/small")
	says(t, s.fetch(t, s.url+"/minio-client/small/1"), "403 ")
	mc.run("rb", "--force", remote)
}

func s3cmdDefaults(t *testing.T, s site, source string) {
	settings, restored := filepath.Join(t.TempDir(), "s3cfg"), t.TempDir()
	must(t, os.WriteFile(settings, fmt.Appendf(nil, "[default]\naccess_key = %s\nsecret_key = %s\nhost_base = %s\nhost_bucket = %%(bucket)s.%[3]s\n",
		s.keys.Access, s.keys.Secret, siteName), 0o600))
	s3cmd := s.tool(t, "s3cmd", "--version", "S3CMD_CONFIG="+settings)
	s3cmd.run("mb", "s3://s3cmd")
	s3cmd.run("sync", source+"/", "s3://s3cmd/")
	s3cmd.run("sync", "--signature-v2", "s3://s3cmd/", restored+"/")
	sameFiles(t, restored, source)
	says(t, s3cmd.run("info", "s3://s3cmd"), "FULL_CONTROL")

	const name = "a b+c%20#?.txt"
	link := strings.Replace(s3cmd.run("signurl", "s3://s3cmd/"+name, "+600"), "http:", "https:", 1)
	unsigned, _, _ := strings.Cut(link, "?")
	says(t, s.fetch(t, link), "200 "+string(content{name, 10}.bytes()))
	s3cmd.run("setacl", "--acl-public", "s3://s3cmd/"+name)
	says(t, s.fetch(t, unsigned), "200 ")
	s3cmd.run("setacl", "--acl-private", "s3://s3cmd/"+name)
	says(t, s.fetch(t, unsigned), "403 ")
	s3cmd.run("mv", "s3://s3cmd/empty", "s3://s3cmd/moved")
	s3cmd.run("rb", "--recursive", "--force", "s3://s3cmd")
}

func s3fsDefaults(t *testing.T, s site, source string) {
	s.makeBucket(t, "s3fs")
	// s3fs makes several requests for each file, one after another.
	few := t.TempDir()
	must(t, os.CopyFS(few, os.DirFS(source)))
	must(t, os.RemoveAll(filepath.Join(few, "small")))
	s3fs := s.tool(t, "s3fs", "--version")
	mount := func() string {
		dir := t.TempDir()
		running := s3fs.start("s3fs", dir, "-f", "-o", "url="+s.url)
		eventually(t, func() error {
			mounts, err := os.ReadFile(fmt.Sprint("/proc/", running.Pid, "/mounts"))
			must(t, err)
			if !bytes.Contains(mounts, []byte(dir)) {
				return errors.New("s3fs has not mounted the bucket")
			}
			return nil
		})
		return fmt.Sprint("/proc/", running.Pid, "/root", dir) // only its own namespace has the mount
	}
	first := mount()
	must(t, os.CopyFS(filepath.Join(first, "new"), os.DirFS(few)))
	must(t, os.Rename(filepath.Join(first, "new"), filepath.Join(first, "renamed")))
	must(t, os.Chmod(filepath.Join(first, "renamed", "large"), 0o400))
	second := mount()
	sameFiles(t, filepath.Join(second, "renamed"), few)
	info, err := os.Stat(filepath.Join(second, "renamed", "large"))
	must(t, err)
	says(t, info.Mode().String(), "-r--------")
	must(t, os.RemoveAll(filepath.Join(second, "renamed")))
}

func pgBackRestDefaults(t *testing.T, s site, _ string) {
	bucket, dir := s.makeBucket(t, "pgbackrest"), openTempDir(t)
	servers, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	account, err := user.Lookup("postgres")
	if err != nil || len(servers) == 0 {
		unavailable(t, "PostgreSQL is not installed")
	}
	uid, _ := strconv.Atoi(account.Uid)
	must(t, os.Chown(dir, uid, -1))
	data, backrest := filepath.Join(dir, "data"), program(t, "pgbackrest")
	key := s.newKey(t, "database", "--access", "write", "--bucket", *bucket).keys
	env := []string{"PGHOST=" + dir, "PGDATA=" + data}
	for name, value := range map[string]string{
		"STANZA": "db", "PG1_PATH": data, "PG1_SOCKET_PATH": dir, "LOCK_PATH": dir, "LOG_PATH": dir, "SPOOL_PATH": dir,
		"REPO1_TYPE": "s3", "REPO1_PATH": "/", "REPO1_S3_BUCKET": *bucket, "REPO1_S3_ENDPOINT": siteName, "REPO1_S3_REGION": "us-east-1",
		"REPO1_S3_KEY": key.Access, "REPO1_S3_KEY_SECRET": key.Secret, "REPO1_STORAGE_CA_FILE": filepath.Join(s.dir, "ca.pem"),
	} {
		env = append(env, "PGBACKREST_"+name+"="+value)
	}
	setpriv := s.tool(t, "setpriv", "--version", env...)
	as := func(name string, args ...string) []string {
		if !filepath.IsAbs(name) {
			name = filepath.Join(filepath.Dir(servers[0]), name)
		}
		return append([]string{"--reuid", account.Uid, "--regid", account.Gid, "--clear-groups", "--pdeathsig", "keep", "env", "-C", dir, name}, args...)
	}
	query := func(sql string) (answer string) {
		eventually(t, func() (err error) {
			answer, err = setpriv.try(as("psql", "-Atc", sql)...)
			return err
		})
		return answer
	}
	serve := func() {
		setpriv.start(as("postgres", "-k", dir, "-h", "", "-F", "-c", "archive_mode=on", "-c", "archive_command="+backrest+" archive-push %p")...)
		query("select 1 / (not pg_is_in_recovery())::int")
	}

	setpriv.run(as("initdb", "--no-sync")...)
	serve()
	query("create table notes as select 'in the backup' as note")
	setpriv.run(as(backrest, "stanza-create")...)
	setpriv.run(as(backrest, "backup", "--start-fast", "--process-max", "4")...)
	query("insert into notes values ('in the log')")
	setpriv.run(as(backrest, "check")...)
	setpriv.run(as("pg_ctl", "stop", "-m", "immediate")...)
	must(t, os.RemoveAll(data))
	setpriv.run(as(backrest, "restore", "--process-max", "4")...)
	serve()
	says(t, query("select note from notes"), "in the backup", "in the log")
	setpriv.run(as("pg_ctl", "stop", "-m", "immediate")...)
}

func (s site) versionedBucket(t *testing.T, name string) site {
	_, err := s.PutBucketVersioning(t.Context(), &s3.PutBucketVersioningInput{
		Bucket: s.makeBucket(t, name), VersioningConfiguration: &types.VersioningConfiguration{Status: types.BucketVersioningStatusEnabled},
	})
	must(t, err)
	return s.newKey(t, name, "--access", "write", "--bucket", name)
}

func resticWithVersions(t *testing.T, s site, source string) {
	restic := s.versionedBucket(t, "restic").tool(t, "restic", "version", "RESTIC_REPOSITORY=s3:"+s.url+"/restic", "RESTIC_PASSWORD=password")
	restic.run("init")
	restic.run("backup", source, "testdata/clients")
	restic.run("backup", source)
	restic.run("forget", "--group-by", "host", "--keep-last", "1", "--prune", "--max-unused", "0")
	restic.run("check", "--read-data")
	resticRestores(t, restic, source)
	kept, err := s.ListObjectVersions(t.Context(), &s3.ListObjectVersionsInput{Bucket: new("restic"), Prefix: new("snapshots/")})
	if must(t, err); len(kept.Versions) != 2 || len(kept.DeleteMarkers) != 1 {
		t.Errorf("two snapshots, of which one is forgotten, left %d versions and %d markers", len(kept.Versions), len(kept.DeleteMarkers))
	}
}

func (s site) rclone(t *testing.T) s3Tool {
	rclone := s.tool(t, "rclone", "version", "RCLONE_CONFIG_SWARM_TYPE=s3", "RCLONE_CONFIG_SWARM_PROVIDER=Other", "RCLONE_CONFIG_SWARM_ENDPOINT="+s.url,
		"RCLONE_CONFIG_SWARM_ACCESS_KEY_ID="+s.keys.Access, "RCLONE_CONFIG_SWARM_SECRET_ACCESS_KEY="+s.keys.Secret, "RCLONE_RETRIES=1")
	// Debian's rclone fails on this variable, and has the certificate from another.
	rclone.env = append(rclone.env, "AWS_CA_BUNDLE=")
	return rclone
}

func rcloneWithVersions(t *testing.T, s site, _ string) {
	rclone, source, restored := s.versionedBucket(t, "rclone").rclone(t), t.TempDir(), t.TempDir()
	write := func(name, text string) { must(t, os.WriteFile(filepath.Join(source, name), []byte(text), 0o644)) }
	write("changed", "first text")
	write("removed", "removed text")
	rclone.run("sync", source, "swarm:rclone")
	write("changed", "the second text")
	must(t, os.Remove(filepath.Join(source, "removed")))
	rclone.run("sync", source, "swarm:rclone")
	rclone.run("sync", "swarm:rclone", restored)
	sameFiles(t, restored, source)
	says(t, rclone.run("cat", "--s3-versions", "swarm:rclone"), "first text", "the second text", "removed text")
	rclone.run("backend", "cleanup-hidden", "swarm:rclone")
	if left := rclone.run("cat", "--s3-versions", "swarm:rclone"); left != "the second text" {
		t.Errorf("the versions that are left hold %q", left)
	}
	rclone.run("purge", "swarm:rclone")
}

func rcloneWithAnAppendKey(t *testing.T, s site, source string) {
	rclone, other, restored := s.newKey(t, "laptop", "--access", "append", "--bucket", "appended").rclone(t), t.TempDir(), t.TempDir()
	const exact = "--no-unicode-normalization"
	rclone.run("copy", exact, "--immutable", "--s3-upload-cutoff", "8M", source, "swarm:appended")
	must(t, os.WriteFile(filepath.Join(other, "large"), []byte("ransom note"), 0o644))
	for _, args := range [][]string{{"copy", other, "swarm:appended"}, {"purge", "swarm:appended"}, {"lsf", "swarm:s3fs"}} {
		says(t, rclone.fails(args...), "AccessDenied")
	}
	rclone.run("copy", exact, "swarm:appended", restored)
	sameFiles(t, restored, source)

	says(t, strings.Join(strings.Fields(s.node.run("s3", "key", "ls")), " "), "laptop append appended")
	says(t, s.node.run("s3", "key", "rm", "laptop", "--json"), `"name": "laptop"`)
	says(t, rclone.fails("lsf", "swarm:appended"), "InvalidAccessKeyId")
}
