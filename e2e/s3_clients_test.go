package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// s3Tool runs a real client. It sees none of the user's settings, has its keys,
// and so looks for nothing beyond the endpoint.
type s3Tool struct {
	t       testing.TB
	path    string
	env     []string
	command func(ctx context.Context, name string, args ...string) *exec.Cmd
}

// tool takes the first program of that name on PATH that runs: a version
// manager may have put one there that does not.
func (e *endpoint) tool(t testing.TB, name, versionArg string, env ...string) s3Tool {
	t.Helper()
	home := t.TempDir()
	empty := filepath.Join(home, "empty")
	must(t, os.WriteFile(empty, nil, 0o600))
	env = append(env, "PATH="+os.Getenv("PATH"), "HOME="+home, "LC_ALL=C.UTF-8",
		"AWS_ACCESS_KEY_ID="+e.keys.Access, "AWS_SECRET_ACCESS_KEY="+e.keys.Secret, "AWS_EC2_METADATA_DISABLED=true",
		"AWS_CONFIG_FILE="+empty, "AWS_SHARED_CREDENTIALS_FILE="+empty, "RCLONE_CONFIG="+empty)
	for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
		version := exec.CommandContext(t.Context(), filepath.Join(dir, name), versionArg)
		if version.Env = env; version.Run() == nil {
			return s3Tool{t, version.Path, env, exec.CommandContext}
		}
	}
	unavailable(t, name+" is not installed")
	return s3Tool{}
}

// try returns all that a command printed.
func (tool s3Tool) try(args ...string) (string, error) {
	command := tool.command(tool.t.Context(), tool.path, args...)
	command.Env = tool.env
	output, err := command.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %s: %w\n%s", tool.path, strings.Join(args, " "), err, output)
	}
	return strings.TrimSpace(string(output)), err
}

// run is try for a command that must succeed.
func (tool s3Tool) run(args ...string) string {
	tool.t.Helper()
	output, err := tool.try(args...)
	must(tool.t, err)
	return output
}

// fails is try for a command that must fail.
func (tool s3Tool) fails(args ...string) string {
	tool.t.Helper()
	output, err := tool.try(args...)
	if err == nil {
		tool.t.Errorf("%s %s succeeded", tool.path, strings.Join(args, " "))
	}
	return output
}

// start runs a command until the test ends.
func (tool s3Tool) start(args ...string) *os.Process {
	var output bytes.Buffer
	command := tool.command(tool.t.Context(), tool.path, args...)
	command.Env, command.Stdout, command.Stderr, command.WaitDelay = tool.env, &output, &output, time.Second
	must(tool.t, command.Start())
	tool.t.Cleanup(func() {
		if err := command.Wait(); tool.t.Failed() {
			tool.t.Logf("%s: %v\n%s", tool.path, err, &output)
		}
	})
	return command.Process
}

func (e *endpoint) restic(t testing.TB) s3Tool {
	return e.tool(t, "restic", "version", "RESTIC_REPOSITORY=s3:"+e.url+"/restic", "RESTIC_PASSWORD=password")
}

// sampleFolder has awkward names, many small files, and one of the given size.
func sampleFolder(t *testing.T, largeBytes int64) string {
	dir := t.TempDir()
	sizes := map[string]int64{
		"large": largeBytes, "empty": 0, "a b+c%20#?.txt": 10, "caf\u00e9/x": 300 * kib, "cafe\u0301/x": 1, "deep/er/&<>": 5000,
	}
	for i := range sized(40, 5000) {
		sizes[fmt.Sprint("small/", i)] = int64(i%100) * 200
	}
	for name, size := range sizes {
		path := filepath.Join(dir, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, content{name, size}.bytes(), 0o644))
	}
	return dir
}

func filesBelow(t *testing.T, dir string) map[string][]byte {
	files := map[string][]byte{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[name], err = os.ReadFile(filepath.Join(dir, name))
		}
		return err
	}))
	return files
}

func sameFiles(t *testing.T, got, want string) {
	t.Helper()
	if a, b := filesBelow(t, got), filesBelow(t, want); len(b) == 0 || !maps.EqualFunc(a, b, bytes.Equal) {
		t.Fatalf("the %d files that came back are not the %d that were stored", len(a), len(b))
	}
}

func resticRestores(t *testing.T, restic s3Tool, source string) {
	t.Helper()
	target := t.TempDir()
	restic.run("restore", "latest", "--target", target)
	sameFiles(t, filepath.Join(target, source), source)
}

// freedBy returns how much less the storage nodes' disks hold after a deletion and gc.
func (e *endpoint) freedBy(c cluster, deletion func()) float64 {
	collect := func() int64 {
		e.node.run("gc")
		c.awaitReady()
		c.each(func(n *node) { n.run("gc") })
		return c.sum((*node).diskBytes)
	}
	before := collect()
	deletion()
	return float64(before - collect())
}

func TestS3Clients(t *testing.T) {
	long(t)
	t.Parallel()
	c := startCluster(t, 4)
	e := c.joinS3()
	largeBytes := sized[int64](40*mib, gib)
	// What the large file takes in the standard class, with k of 3.
	stored := float64(largeBytes) * 8 / 3

	t.Run("restic", func(t *testing.T) {
		restic, source := e.restic(t), sampleFolder(t, largeBytes)
		restic.run("init")
		restic.run("backup", source)
		must(t, os.Remove(filepath.Join(source, "large")))
		restic.run("backup", source)
		restic.run("check", "--read-data")
		freed := e.freedBy(c, func() { restic.run("forget", "--keep-last", "1", "--prune") })
		atMost(t, "part of the pruned data that is still on disk", 1-freed/stored, 0.15)
		resticRestores(t, restic, source)
	})

	t.Run("rclone", func(t *testing.T) {
		rclone := e.tool(t, "rclone", "version", "RCLONE_CONFIG_SWARM_TYPE=s3", "RCLONE_CONFIG_SWARM_PROVIDER=Other",
			"RCLONE_CONFIG_SWARM_ENDPOINT="+e.url, "RCLONE_CONFIG_SWARM_REGION=home",
			"RCLONE_CONFIG_SWARM_ACCESS_KEY_ID="+e.keys.Access, "RCLONE_CONFIG_SWARM_SECRET_ACCESS_KEY="+e.keys.Secret,
			"RCLONE_S3_UPLOAD_CUTOFF=16M", "RCLONE_RETRIES=1", "RCLONE_LOW_LEVEL_RETRIES=1")
		source, target := sampleFolder(t, largeBytes), t.TempDir()
		// Else rclone itself takes the two spellings of one name for one file.
		const exact = "--no-unicode-normalization"
		if output := rclone.run("sync", "-v", exact, source, "swarm:rclone"); !strings.Contains(output, "Copied") {
			t.Errorf("the first sync copied nothing:\n%s", output)
		}
		rclone.run("check", exact, source, "swarm:rclone")
		if output := rclone.run("sync", "-v", exact, source, "swarm:rclone"); strings.Contains(output, "Copied") || strings.Contains(output, "Updated") {
			t.Errorf("the second sync changed something:\n%s", output)
		}
		rclone.run("sync", exact, "swarm:rclone", target)
		sameFiles(t, target, source)
		freed := e.freedBy(c, func() { rclone.run("purge", "swarm:rclone") })
		atMost(t, "part of the deleted bucket that is still on disk", 1-freed/stored, 0.15)
		if buckets := rclone.run("lsd", "swarm:"); strings.Contains(buckets, "rclone") || !strings.Contains(buckets, testBucket) {
			t.Errorf("the buckets are now:\n%s", buckets)
		}
	})

	t.Run("aws", func(t *testing.T) {
		tool := e.tool(t, "aws", "--version", "AWS_DEFAULT_REGION=eu-north-7", "AWS_PAGER=", "AWS_MAX_ATTEMPTS=1")
		aws := func(args ...string) string { return tool.run(append([]string{"--endpoint-url", e.url}, args...)...) }
		const remote = "s3://" + testBucket + "/aws/"
		source, target := sampleFolder(t, 20*mib), t.TempDir()
		aws("s3", "cp", filepath.Join(source, "large"), remote+"large")
		aws("s3", "sync", source, remote)
		aws("s3", "sync", remote, target)
		sameFiles(t, target, source)

		response, err := http.Get(aws("s3", "presign", remote+"large"))
		must(t, err)
		defer response.Body.Close()
		must(t, content{"large", 20 * mib}.matches(response.Body))
		if etag := response.Header.Get("ETag"); !strings.HasSuffix(etag, `-3"`) {
			t.Errorf("%s is not the ETag of three parts", etag)
		}
	})
}

func TestS3BackupOutlivesItsGateway(t *testing.T) {
	long(t)
	t.Parallel()
	eachSize(t, sized([]int{4}, []int{4, 7}), func(t *testing.T, c cluster) {
		e := c.joinS3()
		saved := e.node.twin("restored")
		restic, source := e.restic(t), sampleFolder(t, sized[int64](20*mib, gib))
		restic.run("init")
		restic.run("backup", source)

		e.node.destroy()
		c[:c.faults()].each((*node).destroy) // the admin's node is one of them
		restic = saved.restoreS3(c[len(c)-1]).restic(t)
		resticRestores(t, restic, source)
		restic.run("backup", source)
	})
}

// TestS3cmd names the bucket in the host. The endpoint is also the client's HTTP
// proxy, so that no name has to be resolved.
func TestS3cmd(t *testing.T) {
	thorough(t)
	t.Parallel()
	e := startCluster(t, 4).joinS3()
	host, port, _ := strings.Cut(strings.TrimPrefix(e.url, "http://"), ":")
	settings := filepath.Join(t.TempDir(), "s3cfg")
	must(t, os.WriteFile(settings, fmt.Appendf(nil, "[default]\naccess_key = %s\nsecret_key = %s\nuse_https = False\n"+
		"host_base = localhost:%[4]s\nhost_bucket = %%(bucket)s.localhost:%[4]s\nproxy_host = %[3]s\nproxy_port = %[4]s\n",
		e.keys.Access, e.keys.Secret, host, port), 0o600))
	s3cmd, source, restored := e.tool(t, "s3cmd", "--version"), sampleFolder(t, 16*mib), t.TempDir()
	s3cmd.run("-c", settings, "mb", "s3://papers")
	s3cmd.run("-c", settings, "sync", source+"/", "s3://papers/"+testBucket+"/")
	s3cmd.run("-c", settings, "sync", "s3://papers/"+testBucket+"/", restored+"/")
	sameFiles(t, restored, source)
	if strays := e.list(t, ""); len(strays) > 0 {
		t.Errorf("another bucket got %q", strays)
	}
	s3cmd.run("-c", settings, "rb", "--recursive", "--force", "s3://papers")
}
