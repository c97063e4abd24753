package api_test

import (
	"encoding/json"
	"fmt"
	"log"

	"github.com/avidp2p/avidp2p/api"
)

// A program with its own HTTP client decodes the answer to GET /v1/status.
func Example() {
	var status api.Status
	if err := json.Unmarshal([]byte(`{"state": "ready", "stripes": 12}`), &status); err != nil {
		log.Fatal(err)
	}
	fmt.Println(status.State == api.Ready, status.Stripes)
	// Output: true 12
}
