package tree

import (
	"errors"
	"io/fs"
	"os"
	"strings"
)

// A folderStack keeps the deepest openLevels of its folders open, and every
// openLevels-th above them. The deepest tree then takes under 100 descriptors.
const openLevels = 32

// folder is an open folder.
type folder struct {
	*os.Root
	// file is the same folder, for the system calls that os.Root lacks. It is nil
	// until one is made.
	file *os.File
}

func (f *folder) close() {
	if f == nil {
		return
	}
	if f.file != nil {
		f.file.Close()
	}
	f.Close()
}

// folderStack holds the folders on the way to the one that was last asked for.
// Going to a neighbour then takes a step or two, however deep both lie.
type folderStack struct {
	levels []level
	// create makes the folders that are missing.
	create bool
}

type level struct {
	path string
	// open is nil while the folder is closed to spare descriptors.
	open *folder
}

func openStack(root *os.Root, top string, create bool) (*folderStack, error) {
	opened, err := root.OpenRoot(top)
	if err != nil {
		return nil, err
	}
	return &folderStack{levels: []level{{open: &folder{Root: opened}}}, create: create}, nil
}

func (s *folderStack) top() *folder { return s.levels[0].open }

func (s *folderStack) last() level { return s.levels[len(s.levels)-1] }

// at returns a folder, which stays open until the next call.
func (s *folderStack) at(path string) (*folder, error) {
	for s.last().open == nil || !within(path, s.last().path) {
		s.pop()
	}
	for s.last().path != path {
		name, _, _ := strings.Cut(strings.TrimPrefix(path[len(s.last().path):], "/"), "/")
		if err := s.push(name); err != nil {
			return nil, err
		}
	}
	return s.last().open, nil
}

// parent returns the folder that holds path, and the name that path has there.
func (s *folderStack) parent(path string) (*folder, string, error) {
	path, name := Split(path)
	in, err := s.at(path)
	return in, name, err
}

func within(path, folder string) bool {
	rest, ok := strings.CutPrefix(path, folder)
	return folder == "" || ok && (rest == "" || rest[0] == '/')
}

func (s *folderStack) push(name string) error {
	in := s.last()
	if s.create {
		if err := in.open.Mkdir(name, 0o777); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	opened, err := in.open.OpenRoot(name)
	if err != nil {
		return err
	}
	s.levels = append(s.levels, level{Join(in.path, name), &folder{Root: opened}})
	if far := len(s.levels) - 1 - openLevels; far > 0 && far%openLevels != 0 {
		s.levels[far].open.close()
		s.levels[far].open = nil
	}
	return nil
}

func (s *folderStack) pop() {
	s.last().open.close()
	s.levels = s.levels[:len(s.levels)-1]
}

func (s *folderStack) close() {
	for len(s.levels) > 0 {
		s.pop()
	}
}
