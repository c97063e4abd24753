package gateway

import (
	"cmp"
	"context"
	"net/http"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/avidp2p/avidp2p/api"
)

// Of each generation, the metrics have so many of the largest writers.
const maxWritersInMetrics = 20

// metrics has a registry of its own, so that several nodes can share a process.
type metrics struct {
	handler  http.Handler
	requests *prometheus.CounterVec
	seconds  *prometheus.HistogramVec
	bytes    *prometheus.CounterVec
	inFlight prometheus.Gauge
}

func newMetrics(c Config) *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		nodeCollector{c},
	)
	registry.MustRegister(c.S3Metrics...)
	with := promauto.With(registry)
	return &metrics{
		handler: promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError, DisableCompression: true}),
		requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: "avidp2p_http_requests_total",
			Help: "Requests that have ended, by status code, or aborted or canceled.",
		}, []string{"operation", "code"}),
		seconds: with.NewHistogramVec(prometheus.HistogramOpts{
			Name:    "avidp2p_http_request_duration_seconds",
			Help:    "Time from a request's header to its reply's last byte.",
			Buckets: []float64{.0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10, 30, 120, 600},
		}, []string{"operation"}),
		bytes: with.NewCounterVec(prometheus.CounterOpts{
			Name: "avidp2p_http_bytes_total",
			Help: "Bytes of bodies to and from clients.",
		}, []string{"operation", "direction"}),
		inFlight: with.NewGauge(prometheus.GaugeOpts{
			Name: "avidp2p_http_requests_in_flight",
			Help: "Requests being served.",
		}),
	}
}

// nodeCollector reads the node's status once for each scrape.
type nodeCollector struct{ Config }

// Describe sends nothing, since which series exist depends on the status.
func (nodeCollector) Describe(chan<- *prometheus.Desc) {}

func (c nodeCollector) Collect(out chan<- prometheus.Metric) {
	emit := func(kind prometheus.ValueType, name, help string, value int64, labels prometheus.Labels) {
		desc := prometheus.NewDesc("avidp2p_"+name, help, nil, labels)
		metric, err := prometheus.NewConstMetric(desc, kind, float64(value))
		if err != nil {
			metric = prometheus.NewInvalidMetric(desc, err)
		}
		out <- metric
	}
	gauge := func(name, help string, value int64) { emit(prometheus.GaugeValue, name, help, value, nil) }
	counter := func(name, help string, value int64, labels prometheus.Labels) {
		emit(prometheus.CounterValue, name, help, value, labels)
	}
	s := c.Node.Status()

	emit(prometheus.GaugeValue, "build_info", "Always 1; the label names the release.", 1, prometheus.Labels{"version": c.Version})
	for _, state := range []string{api.Forming, api.Syncing, api.Rebuilding, api.Ready, api.Failing} {
		emit(prometheus.GaugeValue, "state", "1 for the node's state, 0 for the others.", oneIf(s.State == state), prometheus.Labels{"state": state})
	}
	gauge("available", "1 if the node can reach enough seats to read and write.", oneIf(s.Available))
	if c.S3Ready != nil {
		gauge("s3_available", "1 if the S3 API has loaded its buckets, and no other gateway has taken them over.", oneIf(c.S3Ready() == nil))
		gauge("s3_unconverted_bytes", "What the buckets still have in older generations.", cmp.Or(s.S3Conversion, new(api.S3Conversion)).BytesLeft)
	}
	gauge("epoch", "The number of the newest descriptor that the node has.", int64(s.Epoch))
	gauge("seats", "Seats in each group that takes new data.", int64(s.Seats))
	gauge("groups", "Groups in which the node holds or is learning a seat.", int64(s.Groups))
	gauge("failures_tolerated", "How many more seats the weakest group can lose.", int64(s.Tolerates))
	gauge("unreachable_nodes", "Storage nodes that do not answer.", int64(len(s.Unreachable)))
	gauge("faulty_nodes", "Holders of seats that are down, failing, failing audits, rebuilding or full.", int64(len(s.Faults)))
	gauge("duplicate_nodes", "Identities under which two daemons are running.", int64(len(s.Duplicates)))
	gauge("storing", "1 unless the node's disk is full or failing.", oneIf(s.Trouble == ""))
	gauge("set_aside_databases", "Damaged databases that are still in the data folder.", int64(len(s.SetAside)))
	gauge("stripes", "Stripes of which the node holds a share.", s.Stripes)
	gauge("share_bytes", "Size of the shares that the node holds.", s.ShareBytes)
	gauge("extra_bytes", "Size of the elements kept for seats that missed a write.", s.ExtraBytes)
	gauge("free_bytes", "Room for further shares, within the capacity and the reserve.", s.FreeBytes)
	gauge("missing_shares", "Shares that the node knows it lacks.", s.Missing)
	gauge("unrecoverable_shares", "Missing shares that the node has tried for and cannot get; a lower bound.", int64(len(s.Unrecoverable)))
	gauge("last_scrub_timestamp_seconds", "When the last whole scrub ended, or 0.", s.LastScrub)
	counter("rebuilt_shares_total", "Missing shares that the node has fetched.", s.Rebuilt, nil)
	gauge("more_seats", "A number of seats that the swarm has the nodes for, and that tolerates more failures, or 0.", int64(s.Health.MoreSeats))
	gauge("generations", "Generations of seats that are not retired.", int64(max(len(s.Health.Generations), 1)))
	for _, gen := range c.withUse(context.Background(), s.Health).Generations {
		emitGeneration(gen, func(name, help string, value int64, labels prometheus.Labels) {
			labels["generation"] = strconv.Itoa(gen.Number)
			emit(prometheus.GaugeValue, "generation_"+name, help, value, labels)
		})
	}
	for operation, traffic := range s.Traffic {
		const name, help = "peer_bytes_total", "Bytes to and from other nodes."
		counter(name, help, traffic.Sent, prometheus.Labels{"operation": operation, "direction": "sent"})
		counter(name, help, traffic.Received, prometheus.Labels{"operation": operation, "direction": "received"})
	}
	for path, votes := range s.Votes {
		counter("votes_total", "Other seats' votes, by how they first came.", votes, prometheus.Labels{"path": path})
	}
	for _, state := range []string{api.Healthy, api.Degraded, api.Unavailable} {
		emit(prometheus.GaugeValue, "health", "1 for the swarm's health, 0 for the other states.", oneIf(s.Health.State == state), prometheus.Labels{"state": state})
	}
	concerns := map[string]int64{}
	for _, concern := range s.Health.Concerns {
		concerns[concern.Kind]++
	}
	for _, kind := range api.ConcernKinds() {
		emit(prometheus.GaugeValue, "concerns", "What `avidp2p health` has to say, by kind.", concerns[kind], prometheus.Labels{"kind": kind})
	}
	for peer, audits := range s.Audits {
		const name, help = "audits_total", "Samples that this node has asked a peer to prove."
		counter(name, help, audits.Passed, prometheus.Labels{"peer": peer, "result": "passed"})
		counter(name, help, audits.Failed, prometheus.Labels{"peer": peer, "result": "failed"})
	}
	for peer, accusers := range s.Accusers {
		emit(prometheus.GaugeValue, "audit_accusers", "Seats of one group that find a node failing audits.", int64(len(accusers)), prometheus.Labels{"peer": peer})
	}
	var allLies int64
	for peer, lies := range s.Lies {
		counter("peer_lies_total", "Replies of one node that failed verification.", lies, prometheus.Labels{"peer": peer})
		allLies += lies
	}
	// A series that first appears with the first lie would show no increase.
	counter("lies_total", "Replies of all nodes that failed verification.", allLies, nil)
}

func emitGeneration(gen api.Generation, gauge func(name, help string, value int64, labels prometheus.Labels)) {
	gauge("seats", "Seats in each of a generation's groups.", int64(gen.Seats), prometheus.Labels{})
	gauge("margin", "How many more seats a generation's weakest group can lose.", int64(gen.Margin), prometheus.Labels{})
	for _, stage := range []string{api.StagePreparing, api.StageInheriting, api.StageOpen, api.StageClosed} {
		gauge("stage", "1 for a generation's stage, 0 for the others.", oneIf(gen.Stage == stage), prometheus.Labels{"stage": stage})
	}
	if !gen.UseKnown {
		return // a figure that is too low would pass for progress
	}
	gauge("bytes", "What a generation's seats count against all quotas.", gen.Bytes, prometheus.Labels{})
	for _, w := range gen.Writers[:min(len(gen.Writers), maxWritersInMetrics)] {
		gauge("writer_bytes", "The part of that which is one writer's.", w.Bytes, prometheus.Labels{"writer": w.Key, "name": w.Name})
	}
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}
