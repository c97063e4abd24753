package gateway

import (
	"context"
	_ "embed" // for openapi.yaml
	"net/http"
	"net/http/pprof"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/gateway/web"
)

//go:embed openapi.yaml
var openAPI []byte

type handler func(*reply, *http.Request) error

type route struct {
	pattern string
	// operation labels the route's metrics.
	operation string
	access    access
	params    []string
	serve     handler
}

func (g *Gateway) routes() []route {
	getParams := []string{"filename", "format", "after", "limit", "link", "frugal"}
	sharedParams, findParams := []string{"filename", "format", "after", "limit"}, []string{"text", "after", "limit"}
	return []route{
		{"PUT /v1/blobs", "put", needsWrite, putParams, g.put},
		{"POST /v1/blobs", "put", needsWrite, putParams, g.put},
		{"GET /v1/blobs/{cid}", "get", tokenIfEncrypted, getParams, againByName(g.get)},
		{"GET /v1/blobs/{cid}/{path...}", "get", tokenIfEncrypted, getParams, againByName(g.get)},
		{"GET /v1/objects/{cid}", "stat", tokenIfEncrypted, []string{"link"}, againByName(g.stat)},
		{"GET /v1/objects/{cid}/{path...}", "stat", tokenIfEncrypted, []string{"link"}, againByName(g.stat)},
		{"POST /v1/links/{cid}", "link", needsRead, nil, g.link},
		{"GET /v1/matches/{cid}", "find", needsRead, findParams, g.find},
		{"GET /v1/matches/{cid}/{path...}", "find", needsRead, findParams, g.find},

		{"POST /v1/shares", "share", needsWrite, shareParams, g.createShare},
		{"GET /v1/shares", "share", needsWrite, nil, answer(g.listShares)},
		{"DELETE /v1/shares/{id}", "share", needsWrite, nil, g.revokeShare},
		{"GET /s/{secret}", "get_shared", needsSharedLink, sharedParams, g.getShared},
		{"GET /s/{secret}/{path...}", "get_shared", needsSharedLink, sharedParams, g.getShared},

		{"POST /v1/uploads", "upload_open", needsWrite, uploadParams, g.openUpload},
		{"DELETE /v1/uploads", "upload_abort", needsWrite, nil, answer(g.discardUploads)},
		{"PUT /v1/uploads/{id}", "put", needsWrite, pieceParams, g.putPiece},
		{"POST /v1/uploads/{id}", "upload_seal", needsWrite, []string{"name", "retain-until"}, g.sealUpload},
		{"DELETE /v1/uploads/{id}", "upload_abort", needsWrite, nil, g.abortUpload},
		{"GET /v1/uploads/{id}/blobs/{cid}", "upload_digest", needsWrite, nil, g.digestBlob},
		{"POST /v1/restores/{cid}", "get", tokenIfEncrypted, []string{"format", "link"}, g.restore},
		{"POST /v1/restores/{cid}/{path...}", "get", tokenIfEncrypted, []string{"format", "link"}, g.restore},

		{"GET /v1/token", "token", needsRead, nil, answer(g.currentToken)},
		{"GET /v1/tokens", "token", needsAdmin, nil, answer(g.listTokens)},
		{"POST /v1/tokens", "token", needsAdmin, nil, act(g.createToken)},
		{"DELETE /v1/tokens/{name}", "token", needsAdmin, nil, g.removeToken},

		{"GET /v1/pins", "pin_list", needsRead, []string{"cid", "after", "limit"}, g.listPins},
		{"PUT /v1/pins/{id}", "pin_add", needsWrite, []string{"name", "retain-until"}, g.addPin},
		{"DELETE /v1/pins/{id}", "pin_remove", needsWrite, nil, g.removePin},
		{"GET /v1/versions", "pin_list", needsRead, []string{"name"}, g.listVersions},
		{"POST /v1/prune", "pin_remove", needsWrite, pruneParams, g.prune},
		{"POST /v1/conversions", "pin_convert", needsWrite, nil, g.convert},
		{"GET /v1/checks/{cid}", "check", needsRead, nil, g.check},
		{"GET /v1/certificates/{cid}", "certificate", needsRead, nil, g.certificate},

		{"GET /v1/s3/keys", "s3_key", needsAdmin, nil, answer(g.listS3Keys)},
		{"POST /v1/s3/keys", "s3_key", needsAdmin, nil, act(g.createS3Key)},
		{"DELETE /v1/s3/keys/{name}", "s3_key", needsAdmin, nil, g.removeS3Key},
		{"POST /v1/s3/recover", "s3_recover", needsAdmin, nil, act(g.recoverS3)},
		{"GET /v1/s3/locked", "s3_recover", needsAdmin, nil, g.exportS3},

		{"GET /v1/status", "status", needsRead, nil, answer(g.status)},
		{"GET /v1/health", "health", needsRead, nil, answer(g.health)},
		{"POST /v1/scrub", "scrub", needsAdmin, nil, answer(g.Node.Scrub)},
		{"POST /v1/keys/export", "keys_export", needsAdmin, nil, act(g.ExportKeys)},
		{"POST /v1/gc", "gc", needsAdmin, nil, answer(g.Node.GC)},
		{"GET /v1/lost", "lost", needsRead, nil, answer(g.lost)},
		{"POST /v1/salvage", "salvage", needsAdmin, nil, act(g.Rescue.Salvage)},

		{"GET /v1/swarm", "swarm", needsRead, nil, answer(g.overview)},
		{"POST /v1/swarm/invite", "admin", needsAdmin, nil, act(g.Swarm.Invite)},
		{"POST /v1/swarm/revoke", "admin", needsAdmin, nil, act(g.Swarm.Revoke)},
		{"POST /v1/swarm/offer", "admin", needsAdmin, nil, answer(g.Swarm.OfferStorage)},
		{"POST /v1/swarm/admit", "admin", needsAdmin, nil, act(g.Swarm.Admit)},
		{"POST /v1/swarm/remove", "admin", needsAdmin, nil, act(g.Swarm.Remove)},
		{"POST /v1/swarm/writers/add", "admin", needsAdmin, nil, act(g.Swarm.AddWriter)},
		{"POST /v1/swarm/writers/quota", "admin", needsAdmin, nil, act(g.Swarm.SetQuota)},
		{"POST /v1/swarm/writers/remove", "admin", needsAdmin, nil, act(g.Swarm.RemoveWriter)},
		{"POST /v1/swarm/writers/purge", "admin", needsAdmin, nil, act(g.Swarm.PurgeWriter)},
		{"POST /v1/swarm/writers/open", "admin", needsAdmin, nil, act(g.Swarm.SetOpenWriting)},
		{"POST /v1/swarm/rotate-key", "admin", needsAdmin, nil, answer(g.Swarm.RotateAdminKey)},
		{"POST /v1/swarm/upgrade", "admin", needsAdmin, nil, answer(g.Swarm.Upgrade)},
		{"POST /v1/swarm/grow", "admin", needsAdmin, nil, act(g.grow)},
		{"POST /v1/swarm/write-off", "admin", needsAdmin, nil, act(g.Rescue.WriteOff)},

		{"GET /healthz", "health", public, nil, text("ok\n")},
		{"GET /readyz", "health", public, nil, g.ready},
		{"GET /metrics", "metrics", tokenIfPrivate, nil, plain(g.metrics.handler.ServeHTTP)},
		{"GET /debug/pprof/{profile...}", "pprof", needsAdmin, nil, plain(profile)},
		{"GET /openapi.yaml", "page", public, nil, func(w *reply, _ *http.Request) error {
			return w.send(http.StatusOK, "application/yaml", openAPI)
		}},
		{"GET /{$}", "page", public, nil, page},
		{"GET /web/{file}", "page", public, nil, page},
	}
}

func page(w *reply, r *http.Request) error {
	if err := notS3(r); err != nil {
		return err
	}
	return web.Serve(w, r.PathValue("file"))
}

// notS3 tells an S3 client that it has the wrong port.
func notS3(r *http.Request) error {
	if !strings.HasPrefix(r.Header.Get("Authorization"), "AWS") {
		return nil
	}
	return fault.Malformed.Errorf("this is the HTTP API, not S3: start the daemon with --s3-listen HOST:PORT, and use that address")
}

func (g *Gateway) mux() http.Handler {
	mux := http.NewServeMux()
	for _, rt := range g.table {
		mux.Handle(rt.pattern, g.handle(rt))
	}
	// Left to itself, the mux would answer these in plain text.
	mux.Handle("/", g.handle(route{operation: "unknown", access: public, serve: func(_ *reply, r *http.Request) error {
		return noRoute(mux, r)
	}}))
	return mux
}

func noRoute(mux *http.ServeMux, r *http.Request) error {
	if err := notS3(r); err != nil {
		return err
	}
	methods := slices.DeleteFunc([]string{"GET", "HEAD", "PUT", "POST", "DELETE"}, func(method string) bool {
		_, pattern := mux.Handler(&http.Request{Method: method, URL: r.URL})
		return pattern == "/"
	})
	if len(methods) == 0 {
		return fault.NotFound.Errorf("there is no route %.80q; /openapi.yaml lists them", r.URL.Path)
	}
	allowed := strings.Join(methods, ", ")
	err := fault.Malformed.Errorf("%.80q takes %s, not %.20s", r.URL.Path, allowed, r.Method)
	if strings.HasPrefix(r.URL.Path, blobsPath) {
		err = fault.Malformed.Errorf("%w; upload to /v1/blobs?name=NAME, and unpin with DELETE /v1/pins/CID", err)
	}
	return statusError{err, http.StatusMethodNotAllowed, "Allow", allowed}
}

// answer serves a call that takes nothing.
func answer[Out any](call func(context.Context) (Out, error)) handler {
	return func(w *reply, r *http.Request) error {
		out, err := call(r.Context())
		if err != nil {
			return err
		}
		return sendJSON(w, http.StatusOK, out)
	}
}

// act serves a call that takes a JSON body.
func act[In, Out any](call func(context.Context, In) (Out, error)) handler {
	return func(w *reply, r *http.Request) error {
		in, err := readJSON[In](r)
		if err != nil {
			return err
		}
		return answer(func(ctx context.Context) (Out, error) { return call(ctx, in) })(w, r)
	}
}

func plain(serve http.HandlerFunc) handler {
	return func(w *reply, r *http.Request) error {
		serve(w, r)
		return nil
	}
}

func text(body string) handler {
	return func(w *reply, _ *http.Request) error {
		return w.send(http.StatusOK, "text/plain; charset=utf-8", []byte(body))
	}
}

func (g *Gateway) grow(ctx context.Context, r api.GrowRequest) (api.Change, error) {
	return g.Swarm.Grow(ctx, r.Seats)
}

func (g *Gateway) ready(w *reply, r *http.Request) error {
	if err := g.Node.Ready(); err != nil {
		return fault.Unavailable.Errorf("%w", err)
	}
	return text("ok\n")(w, r)
}

// profile leaves out pprof's cmdline, which could show an invite.
func profile(w http.ResponseWriter, r *http.Request) {
	switch r.PathValue("profile") {
	case "profile":
		pprof.Profile(w, r)
	case "trace":
		pprof.Trace(w, r)
	default:
		pprof.Index(w, r)
	}
}
