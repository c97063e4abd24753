// Package boundary checks what the module shows to outside programs, and what it
// keeps to its tests.
package boundary

import (
	"go/types"
	"maps"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"
)

const module = "github.com/avidp2p/avidp2p"

func load(t *testing.T, mode packages.LoadMode, patterns ...string) []*packages.Package {
	t.Helper()
	loaded, err := packages.Load(&packages.Config{Context: t.Context(), Mode: mode | packages.NeedName}, patterns...)
	if err != nil || len(loaded) == 0 || packages.PrintErrors(loaded) > 0 {
		t.Fatalf("cannot load %s: %v", patterns, err)
	}
	return loaded
}

func isInternal(path string) bool { return strings.Contains(path+"/", "/internal/") }

func TestNothingShippedImportsTestingPackages(t *testing.T) {
	const testOnly = module + "/internal/testing/"
	for _, p := range load(t, packages.NeedImports, module+"/...") {
		for imported := range p.Imports {
			if strings.HasPrefix(imported, testOnly) && !strings.HasPrefix(p.PkgPath, testOnly) {
				t.Errorf("%s imports %s", p.PkgPath, imported)
			}
		}
	}
}

// An outside program cannot write an internal type's name, so it needs an alias
// to declare a variable, fill a field or implement an interface.
func TestPublicSignaturesHavePublicTypes(t *testing.T) {
	var public []string
	for _, p := range load(t, 0, module+"/...") {
		if p.Name != "main" && p.Name != "e2e" && !isInternal(p.PkgPath) {
			public = append(public, p.PkgPath)
		}
	}
	w := walker{mentioned: map[string]string{}, seen: map[string]bool{}}
	aliased := map[string]bool{}
	for _, p := range load(t, packages.NeedTypes, public...) {
		for _, name := range p.Types.Scope().Names() {
			if object := p.Types.Scope().Lookup(name); object.Exported() {
				w.walk(object.Type(), p.Name+"."+name)
				if alias, ok := object.(*types.TypeName); ok && alias.IsAlias() {
					aliased[nameOf(types.Unalias(alias.Type()))] = true
					if named, ok := types.Unalias(alias.Type()).(*types.Named); ok && alias.Type().(*types.Alias).TypeParams().Len() > 0 {
						aliased[nameOf(named.Origin())] = true
					}
				}
			}
		}
	}
	if len(w.mentioned) == 0 {
		t.Fatal("no internal type was found, not even behind an alias")
	}
	for _, name := range slices.Sorted(maps.Keys(w.mentioned)) {
		if generic, _, _ := strings.Cut(name, "["); !aliased[name] && !aliased[generic] {
			t.Errorf("%s mentions %s, which no public package has an alias for", w.mentioned[name], name)
		}
	}
}

// nameOf includes the type arguments of an instance, and no type parameters.
func nameOf(t types.Type) string {
	if named, ok := t.(*types.Named); ok && named.TypeArgs().Len() == 0 && named.Obj().Pkg() != nil {
		return named.Obj().Pkg().Path() + "." + named.Obj().Name()
	}
	return t.String()
}

// walker follows all that an outside program can reach from a type.
type walker struct {
	mentioned map[string]string // internal types, with one way to reach each
	seen      map[string]bool
}

func (w walker) walk(t types.Type, way string) {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		w.walkNamed(t, way)
	case *types.Map:
		w.walk(t.Key(), way)
		w.walk(t.Elem(), way)
	case interface{ Elem() types.Type }:
		w.walk(t.Elem(), way)
	case *types.Signature:
		for _, v := range slices.Concat(slices.Collect(t.Params().Variables()), slices.Collect(t.Results().Variables())) {
			w.walk(v.Type(), way)
		}
	case *types.Struct:
		for field := range t.Fields() {
			if field.Exported() {
				w.walk(field.Type(), way+"."+field.Name())
			} else if field.Embedded() {
				w.walk(field.Type().Underlying(), way)
			}
		}
	case *types.Interface:
		for method := range t.Methods() {
			if method.Exported() {
				w.walk(method.Type(), way+"."+method.Name())
			}
		}
	}
}

func (w walker) walkNamed(t *types.Named, way string) {
	name := nameOf(t)
	if w.seen[name] {
		return
	}
	w.seen[name] = true
	for argument := range t.TypeArgs().Types() {
		w.walk(argument, way)
	}
	if !strings.HasPrefix(name, module+"/") {
		return
	}
	if isInternal(t.Obj().Pkg().Path()) {
		w.mentioned[name] = way
	}
	w.walk(t.Underlying(), way)
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if method.Obj().Exported() {
			w.walk(method.Type(), way+"."+method.Obj().Name())
		}
	}
}
