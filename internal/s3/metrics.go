package s3

import (
	"net/http"
	"strconv"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/prometheus/client_golang/prometheus"
)

type metrics struct {
	requests *prometheus.CounterVec
	seconds  *prometheus.HistogramVec
	bytes    *prometheus.CounterVec
}

func newMetrics() metrics {
	return metrics{
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "avidp2p_s3_requests_total",
			Help: "S3 requests that have been answered, by status code.",
		}, []string{"operation", "code"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name:    "avidp2p_s3_request_duration_seconds",
			Help:    "Time from an S3 request's header to its reply's first byte.",
			Buckets: prometheus.ExponentialBuckets(.0025, 3, 12),
		}, []string{"operation"}),
		bytes: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "avidp2p_s3_bytes_total",
			Help: "Bytes to and from S3 clients, headers included.",
		}, []string{"direction"}),
	}
}

// Metrics returns what the server counts, for the node's registry.
func (s *Server) Metrics() []prometheus.Collector {
	return []prometheus.Collector{s.metrics.requests, s.metrics.seconds, s.metrics.bytes}
}

// begin returns what to call once the request has its status.
func (m metrics) begin(c fiber.Ctx) (end func()) {
	operation, start := operationOf(c), time.Now()
	return func() {
		m.requests.WithLabelValues(operation, strconv.Itoa(c.Response().StatusCode())).Inc()
		m.seconds.WithLabelValues(operation).Observe(time.Since(start).Seconds())
	}
}

// operationOf sorts requests into a few kinds, so that no client can add a series.
func operationOf(c fiber.Ctx) string {
	switch method, onKey := c.Method(), c.Params("*") != ""; {
	case method == http.MethodHead:
		return "stat"
	case method == http.MethodDelete, method == http.MethodPost && c.Request().URI().QueryArgs().Has("delete"):
		return "delete"
	case method == http.MethodGet && onKey:
		return "get"
	case method == http.MethodGet:
		return "list"
	case onKey && method == http.MethodPut, method == http.MethodPost:
		return "put"
	}
	return "other"
}
