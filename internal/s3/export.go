package s3

import (
	"archive/tar"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/task"
)

// Export writes every locked version to a tar archive, and a report after them. It writes
// nothing to the swarm and needs no head, so it works while a thief holds that, or has used up
// all room.
func (s *Server) Export(ctx context.Context, w io.Writer) error {
	r, archive := &recovery{report: new(api.S3Recovery)}, tar.NewWriter(w)
	e := &export{archive: archive, writing: task.NewLock(), written: map[string]bool{}}
	for _, server := range append(s.Formers(), s) {
		add := func(ctx context.Context, v version) error { return e.add(ctx, server.backend, v) }
		if err := server.backend.eachLocked(ctx, add, r.note); err != nil {
			return err
		}
	}
	r.report.Restored = len(e.written)
	report, err := json.Marshal(r.report)
	if err == nil {
		err = archive.WriteHeader(&tar.Header{Name: api.S3RecoveryFile, Size: int64(len(report)), Mode: 0o600, ModTime: time.Now()})
	}
	if err == nil {
		_, err = archive.Write(report)
	}
	if err != nil {
		return err
	}
	return archive.Close()
}

// export is an archive that is being written. Its lock guards the rest.
type export struct {
	writing task.Lock
	archive *tar.Writer
	written map[string]bool
}

// add proves the data before it sends any, since a forged record must not get a true id.
func (e *export) add(ctx context.Context, b *backend, v version) error {
	if err := b.prove(ctx, v.item, io.Discard); err != nil {
		return err
	}
	if err := e.writing.LockWithin(ctx); err != nil {
		return fatal{err}
	}
	defer e.writing.Unlock()
	if e.written[v.ID] {
		return nil
	}
	e.written[v.ID] = true
	err := e.archive.WriteHeader(&tar.Header{Name: exportedName(v), Size: v.data.Size(), Mode: 0o600, ModTime: v.modified()})
	if err == nil {
		err = b.prove(ctx, v.item, e.archive)
	}
	if err != nil {
		return fatal{err}
	}
	return nil
}

// exportedName keeps a key's folders. It escapes whatever could leave the archive's folder or
// steer a terminal, and writes an empty step as "%".
func exportedName(v version) string {
	steps := strings.Split(v.bucket+"/"+v.key+"@"+v.ID, "/")
	for i, step := range steps {
		var escaped strings.Builder
		for _, r := range step {
			switch {
			case r == '%', r == '\\', !unicode.IsGraphic(r):
				escaped.WriteString(url.QueryEscape(string(r)))
			case step == ".", step == "..":
				fmt.Fprintf(&escaped, "%%%X", r)
			default:
				escaped.WriteRune(r)
			}
		}
		if steps[i] = escaped.String(); step == "" {
			steps[i] = "%"
		}
	}
	return "buckets/" + strings.Join(steps, "/")
}
