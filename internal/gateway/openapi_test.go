package gateway

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/avidp2p/avidp2p/api"
)

type parameter struct {
	Ref      string `yaml:"$ref"`
	Name, In string
}

type operation struct {
	Parameters []parameter
	Security   *[]map[string][]string
}

type schema struct {
	Ref                  string `yaml:"$ref"`
	Type                 string
	Items                *schema
	AdditionalProperties *schema `yaml:"additionalProperties"`
	Properties           map[string]schema
}

type document struct {
	Paths      map[string]struct{ Get, Put, Post, Delete *operation }
	Components struct {
		Parameters map[string]parameter
		Schemas    map[string]schema
	}
}

func readOpenAPI(t *testing.T) (d document) {
	if err := yaml.Unmarshal(openAPI, &d); err != nil {
		t.Fatal(err)
	}
	return d
}

var securityOf = map[access]string{
	needsAdmin: "[map[token:[admin]]]", needsWrite: "[map[token:[write]]]", needsRead: "[map[token:[read]]]",
	tokenIfEncrypted: "[map[] map[token:[read]]]", tokenIfPrivate: "[map[] map[token:[read]]]", needsSharedLink: "[]", public: "[]",
}

func TestOpenAPIHasExactlyTheRoutes(t *testing.T) {
	d := readOpenAPI(t)
	documented := map[string]*operation{}
	for path, item := range d.Paths {
		for method, op := range map[string]*operation{"GET": item.Get, "PUT": item.Put, "POST": item.Post, "DELETE": item.Delete} {
			if op != nil {
				documented[method+" "+path] = op
			}
		}
	}
	for _, rt := range start(t).gateway.routes() {
		name := strings.NewReplacer("...", "", "{$}", "").Replace(rt.pattern)
		op := documented[name]
		if delete(documented, name); op == nil {
			t.Errorf("%s is served, but not in openapi.yaml", name)
			continue
		}
		var params []string
		for _, p := range op.Parameters {
			if p.Ref != "" {
				p = d.Components.Parameters[strings.TrimPrefix(p.Ref, "#/components/parameters/")]
			}
			params = append(params, p.Name)
		}
		if !slices.Equal(params, rt.params) {
			t.Errorf("%s takes %q, but openapi.yaml says %q", name, rt.params, params)
		}
		security := "[map[token:[admin]]]" // the file's default
		if op.Security != nil {
			security = fmt.Sprint(*op.Security)
		}
		if want := securityOf[rt.access]; security != want {
			t.Errorf("%s has the security %s, but openapi.yaml says %s", name, want, security)
		}
	}
	for name := range documented {
		t.Errorf("%s is in openapi.yaml, but not served", name)
	}
}

// describe returns the schema of a Go type, and adds those of its structs to all.
func describe(t reflect.Type, all map[string]schema) schema {
	switch {
	case t == reflect.TypeFor[time.Time]() || t == reflect.TypeFor[[]byte]() || t.Kind() == reflect.String:
		return schema{Type: "string"}
	case t.Kind() == reflect.Pointer:
		return describe(t.Elem(), all)
	case t.Kind() == reflect.Bool:
		return schema{Type: "boolean"}
	case t.Kind() == reflect.Float64:
		return schema{Type: "number"}
	case t.Kind() == reflect.Slice:
		return schema{Type: "array", Items: new(describe(t.Elem(), all))}
	case t.Kind() == reflect.Map:
		return schema{Type: "object", AdditionalProperties: new(describe(t.Elem(), all))}
	case t.Kind() != reflect.Struct:
		return schema{Type: "integer"}
	}
	properties := map[string]schema{}
	for _, field := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); !field.Anonymous {
			properties[name] = describe(field.Type, all)
		}
	}
	all[t.Name()] = schema{Type: "object", Properties: properties}
	return schema{Ref: "#/components/schemas/" + t.Name()}
}

func TestOpenAPIHasExactlyTheFields(t *testing.T) {
	want := map[string]schema{}
	for _, t := range []reflect.Type{
		reflect.TypeFor[api.Shares](), reflect.TypeFor[api.Tokens](), reflect.TypeFor[api.TokenRequest](), reflect.TypeFor[api.TokenRemoval](),
		reflect.TypeFor[api.Upload](), reflect.TypeFor[api.Item](), reflect.TypeFor[api.Discarded](),
		reflect.TypeFor[api.Pins](), reflect.TypeFor[api.Listing](), reflect.TypeFor[api.Object](),
		reflect.TypeFor[api.ExportRequest](), reflect.TypeFor[api.ExportedKeys](), reflect.TypeFor[api.Pruned](),
		reflect.TypeFor[api.Link](), reflect.TypeFor[api.Check](), reflect.TypeFor[api.Problem](), reflect.TypeFor[api.GrowRequest](),
		reflect.TypeFor[api.ConvertRequest](), reflect.TypeFor[api.ConvertEvent](),
	} {
		describe(t, want)
	}
	for _, service := range []reflect.Type{reflect.TypeFor[Node](), reflect.TypeFor[Swarm](), reflect.TypeFor[Rescue](), reflect.TypeFor[S3Keys](), reflect.TypeFor[S3Locks]()} {
		for method := range service.Methods() {
			for _, t := range slices.AppendSeq(slices.Collect(method.Type.Ins()), method.Type.Outs()) {
				if t.Kind() == reflect.Struct {
					describe(t, want)
				}
			}
		}
	}
	got := readOpenAPI(t).Components.Schemas
	for _, name := range slices.AppendSeq(slices.Collect(maps.Keys(got)), maps.Keys(want)) {
		if !reflect.DeepEqual(got[name], want[name]) {
			t.Errorf("%s in openapi.yaml:\n%+v\nin package api:\n%+v", name, got[name], want[name])
		}
	}
}
