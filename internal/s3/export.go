package s3

import (
	"archive/tar"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/task"
)

// Export writes every locked version to a tar archive, and a report after them. It writes
// nothing to the swarm and needs no head, so it works while a thief holds that, or has used up
// all room.
func (s *Server) Export(ctx context.Context, w io.Writer) error {
	found, archive := &tally{report: new(api.S3Recovery)}, tar.NewWriter(w)
	e := &export{writing: task.NewLock(), archive: archive, spool: s.spool}
	for _, server := range append(s.Formers(), s) {
		add := func(ctx context.Context, v version, _ bool) error { return e.add(ctx, server.backend.catalog, v) }
		if err := (lockReader{server.backend.bucketStore, found}).each(ctx, add); err != nil {
			return err
		}
	}
	found.report.Restored = e.written
	report, err := json.Marshal(found.report)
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
//
// A tar entry cannot be taken back, and a version's data may be forged or vanish at any moment. So
// no entry gets a version's name before all of its bytes are proven and at hand.
type export struct {
	writing task.Lock
	archive *tar.Writer
	spool   string
	written int
}

func (e *export) add(ctx context.Context, c *catalog.Catalog, v version) error {
	header := &tar.Header{Name: exportedName(v), Size: v.data.Size(), Mode: 0o600, ModTime: v.modified()}
	var small bytes.Buffer
	if header.Size <= exportedInMemory {
		if err := prove(ctx, c, v.item, &small); err != nil {
			return err
		}
	}
	if err := e.writing.LockWithin(ctx); err != nil {
		return fatal{err}
	}
	defer e.writing.Unlock()
	if header.Size <= exportedInMemory {
		return e.write(header, &small)
	}
	file := newSpool(e.spool, header.Size)
	defer file.close()
	if err := prove(ctx, c, v.item, file); err != nil {
		return err
	}
	if data, whole := file.reread(); whole {
		return e.write(header, data)
	}
	return e.stream(ctx, c, v, *header)
}

func (e *export) write(header *tar.Header, data io.Reader) error {
	err := e.archive.WriteHeader(header)
	if err == nil {
		_, err = io.Copy(e.archive, data)
	}
	if err != nil {
		return fatal{err}
	}
	e.written++
	return nil
}

// stream reads a version again that the disk had no room for. It sends that under another name,
// and links the version's name to it once it is whole.
func (e *export) stream(ctx context.Context, c *catalog.Catalog, v version, link tar.Header) error {
	body := link
	body.Name = "unchecked/" + v.ID
	if err := e.archive.WriteHeader(&body); err != nil {
		return fatal{err}
	}
	sent := &countingWriter{w: e.archive}
	if failed := prove(ctx, c, v.item, sent); failed != nil {
		zeros := make([]byte, 64<<10)
		for sent.bytes < body.Size {
			if _, err := sent.Write(zeros[:min(body.Size-sent.bytes, int64(len(zeros)))]); cmp.Or(err, ctx.Err()) != nil {
				return fatal{cmp.Or(err, ctx.Err())}
			}
		}
		return failed
	}
	link.Typeflag, link.Linkname, link.Size = tar.TypeLink, body.Name, 0
	return e.write(&link, new(bytes.Buffer))
}

type countingWriter struct {
	w     io.Writer
	bytes int64
}

func (c *countingWriter) Write(p []byte) (int, error) {
	n, err := c.w.Write(p)
	c.bytes += int64(n)
	return n, err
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
