package gateway

import (
	"net/http"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
)

func TestRoutesTakeNames(t *testing.T) {
	f := start(t)
	old := f.put("?name=a/b&encrypt", []byte("old"))
	latest := f.put("?name=a/b", []byte("new"))
	const name = "name:a%252Fb"
	first := name + "@" + old.Created.Format("2006-01-02T15:04:05.000000000Z")

	f.do("GET /v1/blobs/"+name, nil).is(http.StatusOK).holds([]byte("new")).has("ETag", `"`+latest.CID+`"`)
	f.do("GET /v1/blobs/a%2Fb", nil).is(http.StatusOK).holds([]byte("new"))
	f.do("GET /v1/blobs/"+first, nil).is(http.StatusOK).holds([]byte("old"))
	f.do("GET /v1/certificates/"+first, nil).is(http.StatusOK).holds([]byte("certified " + old.CID))
	if got := decode[api.Check](f.do("GET /v1/checks/"+name, nil).is(http.StatusOK)); got.CID != latest.CID {
		t.Errorf("checked %s", got.CID)
	}
	f.do("GET /v1/blobs/name:other", nil).fails(http.StatusNotFound, "no pin is named")

	// A stranger cannot even tell which names exist.
	for _, target := range []string{"blobs/" + name, "objects/" + name, "blobs/name:other"} {
		f.do("GET /v1/"+target, nil, anonymous...).fails(http.StatusUnauthorized, "token")
	}
	f.do("GET /v1/blobs/a%2Fb", nil, anonymous...).fails(http.StatusBadRequest, "token")

	f.do("DELETE /v1/pins/"+name, nil).fails(http.StatusBadRequest, "2 versions")
	f.do("POST /v1/prune?name=a/b", nil).fails(http.StatusBadRequest, "what to keep")
	f.do("POST /v1/prune?name=a/b&keep-last=1&dry-run=maybe", nil).fails(http.StatusBadRequest, "dry-run")
	if plan := decode[api.Pruned](f.do("POST /v1/prune?name=a/b&keep-last=1&dry-run", nil).is(http.StatusOK)); !plan.DryRun || len(plan.Removed) != 1 {
		t.Errorf("planned %+v", plan)
	}
	f.do("DELETE /v1/pins/"+first, nil).is(http.StatusNoContent)
	f.do("DELETE /v1/pins/"+name+"@"+time.Now().AddDate(1, 0, 0).Format(time.DateOnly), nil).fails(http.StatusNotFound, "no version")
	if left := decode[api.Pins](f.do("GET /v1/versions?name=a/b", nil).is(http.StatusOK)).Pins; len(left) != 1 || left[0].Pin != latest.Pin {
		t.Errorf("left are %+v", left)
	}
}
