package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"time"
)

type file struct {
	data []byte
	mode fs.FileMode
}

func plain(data []byte) file      { return file{data, 0o644} }
func executable(data []byte) file { return file{data, 0o755} }

// tree holds files by their paths, which have slashes.
type tree map[string]file

func (t tree) under(folder string) tree {
	moved := tree{}
	for name, f := range t {
		moved[folder+"/"+name] = f
	}
	return moved
}

func (t tree) names() []string { return slices.Sorted(maps.Keys(t)) }

// tarball lists each folder before what is in it, as dpkg demands.
func tarball(files tree, modified time.Time) ([]byte, error) {
	all := maps.Clone(files)
	for name := range files {
		for folder, _ := path.Split(name); folder != ""; folder, _ = path.Split(folder[:len(folder)-1]) {
			all[folder] = file{mode: 0o755}
		}
	}
	var out bytes.Buffer
	compressor := gzip.NewWriter(&out)
	archive := tar.NewWriter(compressor)
	for _, name := range all.names() {
		f := all[name]
		header := &tar.Header{
			Name: name, Size: int64(len(f.data)), Mode: int64(f.mode), ModTime: modified,
			Uname: "root", Gname: "root", Format: tar.FormatGNU,
		}
		if err := archive.WriteHeader(header); err != nil {
			return nil, err
		}
		if _, err := archive.Write(f.data); err != nil {
			return nil, err
		}
	}
	err := errors.Join(archive.Close(), compressor.Close())
	return out.Bytes(), err
}

func zipped(files tree, modified time.Time) ([]byte, error) {
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	for _, name := range files.names() {
		header := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: modified}
		header.SetMode(files[name].mode)
		w, err := archive.CreateHeader(header)
		if err != nil {
			return nil, err
		}
		if _, err := w.Write(files[name].data); err != nil {
			return nil, err
		}
	}
	err := archive.Close()
	return out.Bytes(), err
}
