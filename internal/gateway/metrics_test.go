package gateway

import (
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/api"
)

func TestMetrics(t *testing.T) {
	var routes []route
	f := start(t, func(g *Gateway) {
		routes = g.routes()
		g.Node.(*fakeNode).status = api.Status{
			State: api.Rebuilding, Missing: 7, Tolerates: -1, LastScrub: 1234, S3Conversion: &api.S3Conversion{BytesLeft: 77},
			Traffic: map[string]api.Traffic{"disperse": {Sent: 5, Received: 6}},
			Votes:   map[string]int64{"gossip": 9}, Audits: map[string]api.Audits{"node2": {Failed: 1}}, Accusers: map[string][]string{"node2": {"node1"}},
			Lies:   map[string]int64{`a"b`: 2, "c": 1},
			Health: api.Health{Generations: []api.Generation{{Number: 1, Seats: 4, Margin: 1, Stage: api.StageOpen}, {Number: 2, Seats: 7, Stage: api.StageInheriting}}},
		}
	})
	cid := f.put("", random(300)).CID
	f.do("GET /v1/blobs/"+cid, nil, "Range", "bytes=0-99").is(http.StatusPartialContent)
	f.do("GET /nowhere", nil).is(http.StatusNotFound)
	// On one connection, this request waits until those before it have been counted.
	page := string(f.do("GET /metrics", nil).is(http.StatusOK).body)
	for _, line := range []string{
		`avidp2p_http_bytes_total{direction="received",operation="put"} 300`,
		`avidp2p_http_bytes_total{direction="sent",operation="get"} 100`,
		`avidp2p_http_requests_total{code="206",operation="get"} 1`,
		`avidp2p_http_requests_total{code="404",operation="unknown"} 1`,
		`avidp2p_http_request_duration_seconds_count{operation="put"} 1`,
		`avidp2p_peer_bytes_total{direction="received",operation="disperse"} 6`,
		`avidp2p_state{state="rebuilding"} 1`, `avidp2p_state{state="ready"} 0`, `avidp2p_available 0`, `avidp2p_s3_available 0`,
		`avidp2p_missing_shares 7`, `avidp2p_failures_tolerated -1`, `avidp2p_last_scrub_timestamp_seconds 1234`,
		`avidp2p_peer_lies_total{peer="a\"b"} 2`, `avidp2p_lies_total 3`, `# TYPE go_goroutines gauge`,
		`avidp2p_s3_unconverted_bytes 77`, `avidp2p_generations 2`, `avidp2p_generation_margin{generation="1"} 1`, `avidp2p_generation_stage{generation="2",stage="inheriting"} 1`,
	} {
		if !strings.Contains(page, line+"\n") {
			t.Errorf("no line %s", line)
		}
	}

	names := func(pattern, text string) (all []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			all = append(all, strings.TrimSuffix(match[1], "_bucket"))
		}
		slices.Sort(all)
		return slices.Compact(all)
	}
	manual := string(must(os.ReadFile("../../docs/monitoring.md")))
	served := names(`# TYPE (avidp2p_\w+)`, page)
	// The S3 server brings its own counters, and a generation's bytes need seats. Tests in e2e see those.
	documented := slices.DeleteFunc(names(`(avidp2p_\w+)`, manual), func(name string) bool {
		return strings.HasPrefix(name, "avidp2p_s3_") && name != "avidp2p_s3_available" && name != "avidp2p_s3_unconverted_bytes" ||
			strings.HasPrefix(name, "avidp2p_generation_") && strings.HasSuffix(name, "_bytes")
	})
	if !slices.Equal(documented, served) {
		t.Errorf("docs/monitoring.md has %q\nand the gateway %q", documented, served)
	}
	for _, route := range routes {
		if !strings.Contains(manual, "`"+route.operation+"`") {
			t.Errorf("docs/monitoring.md lacks the operation %s", route.operation)
		}
	}
	for _, name := range names(`(avidp2p_\w+)`, string(must(os.ReadFile("../../packaging/alerts.yml")))) {
		if !slices.Contains(served, name) {
			t.Errorf("an alert uses %s, which is not served", name)
		}
	}
}
