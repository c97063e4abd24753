package tree

import (
	"cmp"
	"context"
	"io"
	"io/fs"
	"os"
)

// sift goes through what an earlier restore has left in a folder. It keeps the bytes that the
// journal vouches for and removes all else, since whatever stays will be published.
func (x *extractor) sift(ctx context.Context, path string) (kept bool, _ error) {
	names, err := namesAt(x.stack, path)
	if err != nil {
		return false, x.failed(path, err)
	}
	for _, name := range names {
		keep, err := x.siftOne(ctx, Join(path, name))
		if err := cmp.Or(context.Cause(ctx), err); err != nil {
			return false, err
		}
		if kept = kept || keep; keep {
			continue
		}
		in, err := x.stack.at(path)
		if err == nil {
			err = in.RemoveAll(name)
		}
		if err != nil {
			return false, x.failed(Join(path, name), err)
		}
	}
	return kept, nil
}

func namesAt(stack *folderStack, path string) ([]string, error) {
	in, err := stack.at(path)
	if err != nil {
		return nil, err
	}
	return namesIn(in.Root)
}

func (x *extractor) siftOne(ctx context.Context, path string) (keep bool, _ error) {
	in, name, err := x.stack.parent(path)
	if err != nil {
		return false, x.failed(path, err)
	}
	info, err := in.Lstat(name)
	if err != nil {
		return false, x.failed(path, err)
	}
	if info.IsDir() {
		_ = in.Chmod(name, info.Mode()|0o700) // or going in fails
		return x.sift(ctx, path)
	}
	good := x.verify(ctx, in, name, path)
	if good == 0 || ctx.Err() != nil {
		return false, nil
	}
	if good != wholeFile {
		_ = in.Chmod(name, 0o600) // it may have been finished once
	}
	x.held.set(path, good)
	x.bytes += min(good, info.Size())
	x.made.add(path)
	return true, nil
}

func (x *extractor) verify(ctx context.Context, in *folder, name, path string) int64 {
	if info, err := in.Lstat(name); err != nil || !info.Mode().IsRegular() {
		return 0
	}
	file, err := in.Open(name)
	if err != nil {
		return 0
	}
	defer file.Close()
	return x.stash.verify(ctx, path, file, x.buf)
}

// copyVerified copies the whole files that the journal knows out of another tree. The copies
// are sifted like all else, so no failure here matters.
func (x *extractor) copyVerified(ctx context.Context, from *folderStack, path string) {
	names, _ := namesAt(from, path)
	for _, name := range names {
		in, err := from.at(path)
		if err != nil || ctx.Err() != nil {
			return
		}
		if info, err := in.Lstat(name); err == nil && info.IsDir() {
			x.copyVerified(ctx, from, Join(path, name))
		} else if err == nil && x.verify(ctx, in, name, Join(path, name)) == wholeFile {
			_ = x.copyFile(in, Join(path, name), info)
		}
	}
}

func (x *extractor) copyFile(from *folder, path string, info fs.FileInfo) error {
	to, name, err := x.stack.parent(path)
	if err != nil {
		return err
	}
	source, err := from.Open(name)
	if err != nil {
		return err
	}
	defer source.Close()
	file, err := to.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	sparse := NewSparseWriter(file)
	_, err = io.CopyBuffer(sparse, struct{ io.Reader }{source}, x.buf)
	return cmp.Or(err, sparse.Finish(), file.Chmod(info.Mode()), syncFile(file), file.Close(), to.setTime(name, info.Mode(), info.ModTime()))
}
